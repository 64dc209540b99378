"""Units for the rows and the columns of D in which A and Q are balanced (Osborne, 1960).

The search works on exponents, so that nothing overflows however wild the caller's units are.
"""

import math
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from .._linalg import each, goes_on, power_of_two, smallest_normal
from .equation import Linear

_MAX_SWEEPS = 64
_PARTS = 3  # a power of two is applied in so many factors, each of which is in range


class Balanced(NamedTuple):
    left: Linear
    F: Array  # with a largest entry of about one
    units: Array  # the exponents of the powers of two that take D back to the caller's units

    def to_given(self, be: Backend, D: Array) -> Array:
        return _times_powers(be, D, self.units)

    def weights(self, be: Backend) -> Array:
        """Those powers over the largest."""
        return 2.0 ** (self.units - each(be.xp.max(self.units, axis=(-2, -1))))


def balanced(be: Backend, left: Linear, F: Array) -> Balanced:
    """For dense A and Q. The rows of a derivative's equation are left alone, as its W is balanced already."""
    xp = be.xp
    columns = _similarity(be, left.Q)
    rows = _similarity(be, left.A) if left.W is None else xp.zeros_like(xp.real(F[..., :1]))
    A = _times_powers(be, left.A, rows.mT - rows)
    Q = _times_powers(be, left.Q, columns.mT - columns)
    units = rows - columns.mT
    largest = xp.max(_exponents(be, F) - units, axis=(-2, -1))
    units = units + each(xp.where(xp.isfinite(largest), largest, 0.0))
    return Balanced(Linear(left.W, A, Q), _times_powers(be, F, -units), units)


class _Sweep(NamedTuple):
    number: Any  # a Python number, unless traced
    units: Array
    is_moving: Array


def _similarity(be: Backend, M: Array) -> Array:
    """A column u for which each row of M[i, j] 2^(u[j] − u[i]) is about as large as the column of its number."""
    xp = be.xp
    exponents = _exponents(be, M)

    def sweep(old: _Sweep) -> _Sweep:
        sizes = exponents + old.units.mT - old.units
        excess = xp.max(sizes, axis=-1) - xp.max(sizes, axis=-2)
        # Half would balance one row. All move at once, so each goes half of that way.
        steps = xp.trunc(xp.where(xp.isfinite(excess), excess, 0.0) / 4)
        return _Sweep(old.number + 1, old.units + steps[..., None], xp.any(steps != 0, axis=-1))

    def is_going(state: _Sweep) -> Array:
        return goes_on(be, state.is_moving, state.number < _MAX_SWEEPS)

    zeros = xp.zeros_like(exponents[..., :1])
    return be.while_loop(is_going, sweep, _Sweep(0, zeros, xp.all(zeros == 0, axis=(-2, -1)))).units


def _exponents(be: Backend, M: Array) -> Array:
    xp = be.xp
    return xp.where(M == 0, -math.inf, xp.round(xp.log2(xp.abs(xp.where(M == 0, 1.0, M)))))


def _times_powers(be: Backend, M: Array, exponents: Array) -> Array:
    xp = be.xp
    most = -math.log2(smallest_normal(be, M)) - 1
    for _ in range(_PARTS):
        part = xp.clip(exponents, -most, most)
        M = M * power_of_two(be, 1.5 * 2.0**part)
        exponents = exponents - part
    return M
