"""The steady response to a harmonic force, at many frequencies: by the modes, and then by an LU where those fail.

Forces and responses have the shape (..., n, frequencies, forces).
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qme_backends import HOST, Array, Backend, map_arrays

from .. import _crossovers as crossovers
from .._batch import Status, nan_like, succeeded
from .._linalg import (
    Sparse,
    compiled,
    epsilon,
    exponents,
    first_that_holds,
    larger,
    power_of_two,
    ruiz_scaling,
    smallest_normal,
    times_powers,
    with_derivative,
)
from .._solvent import balancing_units
from ._check_steady import Balanced, Inverse, Steady, image, refined, times_each
from ._inverses import Expansion, by_dense_lu, by_sparse_lu, modal_expansion

_FACTOR_ENTRIES = 2**22  # that the LUs of one turn may hold
_COLUMN_ENTRIES = 2**17  # of the responses of one turn, which then stay in the cache
_COPIES = 24  # of those responses, in an exact residual


class _Sweep(NamedTuple):
    eq: Balanced
    s: Array  # iω, in the unit of time of `eq`
    expansion: Expansion | None

    def transposed(self) -> "_Sweep":
        M, D, K = self.eq.coefficients
        eq = Balanced((M.mT, D.mT, K.mT), rows=self.eq.columns, columns=self.eq.rows)
        return _Sweep(eq, self.s, None if self.expansion is None else self.expansion.transposed())


def matrices_needed(n: int, frequencies: int, forces: int) -> float:
    """The complex n × n matrices that `dense_response` holds for each member at its peak."""
    turn = min(frequencies, _turn_of_factors(n, forces))
    return 16 + 3 * turn + (6 * frequencies + _COPIES * min(frequencies, _turn_of_columns(n, forces))) * forces / n


def _turn_of_columns(n: int, forces: int) -> int:
    return max(1, _COLUMN_ENTRIES // (n * forces))


def _turn_of_factors(n: int, forces: int) -> int:
    return min(_turn_of_columns(n, forces), max(1, _FACTOR_ENTRIES // n**2))


def dense_response(be: Backend, coefficients: Sequence[Array], omega: Array, force: Array) -> Steady:
    """Checked and differentiable, and NaN where it fails. The last two are complex, and `force` is (..., n, forces)."""
    xp = be.xp
    *batch, n, forces = force.shape
    frequencies = omega.shape[0]
    s = 1j * omega
    f = xp.broadcast_to(force[..., None, :], (*batch, n, frequencies, forces))

    sweep = _Sweep(*_balanced(be, *map_arrays(be.detach, (tuple(coefficients), s))), expansion=None)
    if n >= crossovers.REDUCTION_MIN_ORDER * forces**0.5 and frequencies >= crossovers.REDUCTION_MIN_FREQUENCIES:
        sweep = sweep._replace(expansion=modal_expansion(be, sweep.eq))
    x, status = _solve(be, sweep, be.detach(f))
    (x,) = with_derivative(be, (x,), partial(_tangent, be), (*coefficients, s, f), sweep)
    return Steady(x, status)


def sparse_response(coefficients: Sequence[Sparse], omega: np.ndarray, force: np.ndarray) -> Steady:
    """The same for one system on the host, in double precision."""
    n, forces = force.shape
    rate = float(_typical_rate(HOST, omega))
    M, D, K = (N * factor for N, factor in zip(coefficients, (rate**2, rate, 1), strict=True))
    sizes = (abs(M) + abs(D) + abs(K)).tocoo()
    scaling = ruiz_scaling(n, sizes.row, sizes.col, exponents(sizes.data))
    M, D, K = (times_powers(N, *scaling) for N in (M, D, K))
    eq = Balanced((M, D, K), np.ldexp(1.0, scaling.rows), np.ldexp(1.0, scaling.columns))

    found = Steady(np.empty((n, len(omega), forces), complex), np.empty((len(omega), forces), np.int32))
    turn = _turn_of_columns(n, forces)
    for start in range(0, len(omega), turn):
        own = slice(start, start + turn)
        s = 1j * omega[own] / rate
        f = np.broadcast_to(force[:, None], (n, len(s), forces))
        found.x[:, own], found.status[own] = _checked(HOST, eq, s, f, by_sparse_lu(eq, s))
    return found


def _typical_rate(be: Backend, s: Array) -> Array:
    """A power of two near the geometric mean of the moduli that are not zero."""
    xp = be.xp
    logarithms = xp.log2(xp.abs(s))
    counts = xp.isfinite(logarithms)
    total = xp.sum(xp.where(counts, logarithms, 0.0))
    return power_of_two(be, 2.0 ** (total / larger(be, xp.sum(xp.astype(counts, total.dtype)), 1.0)))


@compiled
def _balanced(be: Backend, coefficients: Sequence[Array], s: Array) -> tuple[Balanced, Array]:
    """By powers of two, so the equation stays the caller's."""
    rate = _typical_rate(be, s)
    M, D, K = coefficients
    timed = (M * rate * rate, D * rate, K)
    rows, columns = balancing_units(be, sum(map(be.xp.abs, timed)))
    M, D, K = (rows[..., None] * N * columns[..., None, :] for N in timed)
    return Balanced((M, D, K), rows, columns), s / rate


@compiled
def _solve(be: Backend, sweep: _Sweep, f: Array) -> Steady:
    eq, _, expansion = sweep
    n, _, forces = f.shape[-3:]
    unsolved = be.xp.full_like(f[..., 0, :, :], Status.INACCURATE.value, dtype=be.xp.int32)
    best = Steady(be.xp.full_like(f, nan_like(be, f)), unsolved)
    if expansion is not None:
        best = _in_turns(be, sweep, f, best, partial(expansion.at, be), _turn_of_columns(n, forces))
    return _in_turns(be, sweep, f, best, partial(by_dense_lu, be, eq), _turn_of_factors(n, forces))


class _Turns(NamedTuple):
    pending: Array  # for each frequency
    best: Steady


def _in_turns(
    be: Backend, sweep: _Sweep, f: Array, best: Steady, inverse_at: Callable[[Array], Inverse], turn: int
) -> Steady:
    """`best`, after a new attempt at each frequency at which some member has failed, so many at a time."""
    xp = be.xp
    turn = min(turn, sweep.s.shape[0])

    def take_turn(old: _Turns) -> _Turns:
        chosen = xp.argsort(xp.astype(~old.pending, xp.int32), stable=True)[:turn]
        s = xp.take(sweep.s, chosen, axis=0)
        x, status = _checked(be, sweep.eq, s, xp.take(f, chosen, axis=-2), inverse_at(s))

        # The standard has no scatter, so each frequency fetches its own result.
        places = xp.cumulative_sum(xp.astype(old.pending, chosen.dtype)) - 1
        is_chosen = old.pending & (places < turn)
        places = xp.where(is_chosen, places, xp.zeros_like(places))
        is_new = is_chosen[:, None] & ~succeeded(old.best.status)
        x = xp.where(is_new[..., None, :, :], xp.take(x, places, axis=-2), old.best.x)
        status = xp.where(is_new, xp.take(status, places, axis=-2), old.best.status)
        return _Turns(old.pending & ~is_chosen, Steady(x, status))

    has_failed = xp.any(~succeeded(best.status), axis=-1)
    pending = xp.any(has_failed[None, ...], axis=tuple(range(has_failed.ndim)))
    return be.while_loop(lambda state: xp.any(state.pending), take_turn, _Turns(pending, best)).best


def _checked(be: Backend, eq: Balanced, s: Array, f: Array, inverse: Inverse) -> Steady:
    """From the caller's units, and back to them."""
    xp = be.xp
    size = power_of_two(be, xp.max(xp.abs(f), axis=-3, keepdims=True))
    x, status = refined(be, eq, s, eq.rows[..., None, None] * (f / size), inverse)
    x = eq.columns[..., None, None] * x * size
    return in_range(be, Steady(x, status), xp.any(f != 0, axis=-3))


def in_range(be: Backend, found: Steady, is_forced: Array) -> Steady:
    """With NaN for each response that has failed, or whose largest entries have overflowed or underflowed."""
    xp = be.xp
    x, status = found
    largest = xp.max(xp.abs(x), axis=-3)
    least = smallest_normal(be, x) * math.sqrt(x.shape[-3] / epsilon(be, x))
    is_lost = ~(largest < math.inf) | (is_forced & (largest < least))
    status = first_that_holds(be, [(succeeded(status) & is_lost, Status.INACCURATE)], status)
    return Steady(xp.where(succeeded(status)[..., None, :, :], x, nan_like(be, x)), status)


def _tangent(
    be: Backend, inputs: Sequence[Array], changes: Sequence[Array | None], values: Any, sweep: _Sweep
) -> tuple[Array]:
    """Q(s) dx = df − dQ(s) x − Q′(s) x ds. It is checked as x is."""
    xp = be.xp
    # What is not finite is replaced, so that its NaN reaches only those who ask for its derivative.
    M, D, K, s, x = (xp.where(xp.isfinite(N), N, 1.0) for N in (*inputs[:4], *values))
    is_failed = ~xp.isfinite(be.detach(values[0]))
    dM, dD, dK, ds, df = changes
    points = s[:, None]
    force = xp.zeros_like(x)
    for change in (dM, dD, dK):
        force = force * points if change is None else force * points - times_each(be, change, x)
    if ds is not None:
        force = force - (2 * points * times_each(be, M, x) + times_each(be, D, x)) * ds[:, None]
    if df is not None:
        force = force + df

    def solve(sweep: _Sweep, force: Array) -> Array:
        change = xp.where(is_failed, nan_like(be, force), _solve(be, sweep, force).x)
        return xp.where(xp.any(force != 0, axis=-3, keepdims=True), change, 0.0)

    # An adapter finds the arrays on which the operator depends among the arguments of its `partial`.
    operator = partial(lambda M, D, K, s, x: image(be, (M, D, K), s, x), M, D, K, s)
    return (be.linear_solve(operator, force, partial(solve, sweep), partial(solve, sweep.transposed())),)
