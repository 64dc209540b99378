"""The check of a steady response x to a force f: (M s² + D s + K) x = f at each point s.

Any approximate inverse will do. It corrects x by the residual of the full equation, and the last correction is the
error. A random force of the size of rounding shows how far rounding moves x, and whether the inverse is good enough.
Forces and responses have the shape (..., n, points, forces).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import scipy.sparse

from qme_backends import Array, Backend

from .._batch import MAX_CORRECTIONS, SHRINKING, Demand, Status, grant
from .._linalg import (
    Doubled,
    doubled_sum,
    epsilon,
    exact_terms,
    first_that_holds,
    goes_on,
    is_complex,
    is_first_pass,
    larger,
    noise,
    relative,
    scaled_terms,
    slicing,
    to_complex,
)

Inverse = Callable[[Array], Array]

_RESERVE = 4  # by which one sample of the rounding may fall short of it, beside the excess of a sum of moduli
_SINGULAR = 0.01  # a response that one rounding of the coefficients changes by this share is at a resonance
_GAIN = 0.35  # in the digits of an exact residual. It takes an error of `_SINGULAR` to below √eps
_MOST_DEFECT = 0.25  # of an inverse whose corrections still tell the error


class Balanced(NamedTuple):
    """M, D and K in good units, dense or sparse."""

    coefficients: tuple[Any, Any, Any]
    rows: Array  # the factors that take the caller's forces to these units
    columns: Array  # and that take these unknowns to the caller's


class Steady(NamedTuple):
    x: Array
    status: Array  # for each point and force


def refined(be: Backend, eq: Balanced, s: Array, f: Array, inverse: Inverse) -> Steady:
    xp = be.xp
    eps = epsilon(be, f)
    acceptable = Demand(eps).acceptable_error
    x = inverse(f)

    sizes = image(be, tuple(map(abs, eq.coefficients)), xp.abs(s), xp.abs(x)) + xp.abs(f)
    probe = sizes * _random_phases(be, f)
    moved = inverse(probe)
    defect = _relative(be, eq, inverse(probe - image(be, eq.coefficients, s, moved)), moved)
    sensitivity = eps * _relative(be, eq, moved, x)
    is_regular = sensitivity < _SINGULAR
    is_trusted = is_regular & (defect < _MOST_DEFECT)

    rounding = _RESERVE * sensitivity
    goal = larger(be, rounding, acceptable / 2)
    x, change = _corrected(be, eq, x, lambda x: inverse(f - image(be, eq.coefficients, s, x)), goal)
    error = change + rounding

    # A stiff structure, or one near a resonance, has a residual far below the rounding of its terms.
    def exactly() -> tuple[Array, Array]:
        return _corrected(be, eq, x, lambda x: inverse(_exact_residual(be, eq, s, f, x)), acceptable / 2)

    x, error = be.if_needed(is_trusted & ~(error <= acceptable), exactly, lambda: (x, error))
    failure = first_that_holds(be, [(is_regular, Status.INACCURATE)], Status.POLE)
    return Steady(x, grant(be, is_trusted & (error <= acceptable), failure))


def image(be: Backend, coefficients: tuple[Any, ...], s: Array, x: Array) -> Array:
    """(M s² + D s + K) x."""
    M, D, K = coefficients
    s = s[:, None]
    return (times_each(be, M, x) * s + times_each(be, D, x)) * s + times_each(be, K, x)


def times_each(be: Backend, M: Any, x: Array) -> Array:
    """M x for all points and forces, as one product."""
    columns = _as_columns(be, M, x)
    return _like(be, x, M @ columns if scipy.sparse.issparse(M) else be.matmul(M, columns))


def _as_columns(be: Backend, M: Any, x: Array) -> Array:
    """For a product with M. A real one takes the real and the imaginary parts side by side, for half of the work."""
    xp = be.xp
    columns = xp.reshape(x, (*x.shape[:-2], x.shape[-2] * x.shape[-1]))
    if is_complex(be, M) == is_complex(be, x):
        return columns
    return xp.concat([xp.real(columns), xp.imag(columns)], axis=-1)


def _like(be: Backend, x: Array, product: Array) -> Array:
    """Such a product in the form of x."""
    if is_complex(be, product) != is_complex(be, x):
        half = product.shape[-1] // 2
        product = to_complex(be, product[..., half:]) * 1j + product[..., :half]
    return be.xp.reshape(product, (*product.shape[:-1], *x.shape[-2:]))


class _Corrections(NamedTuple):
    number: Any  # a Python number, unless traced
    x: Array
    change: Array
    active: Array


def _corrected(be: Backend, eq: Balanced, x: Array, correction: Inverse, goal: Array) -> tuple[Array, Array]:
    """With the relative size of the last correction."""
    xp = be.xp

    def step(old: _Corrections) -> _Corrections:
        d = correction(old.x)
        x = xp.where(old.active[..., None, :, :], old.x + d, old.x)
        change = xp.where(old.active, _relative(be, eq, d, x), old.change)
        is_unfinished = (change > goal) & (change < SHRINKING * old.change)
        return _Corrections(old.number + 1, x, change, old.active & is_unfinished)

    def is_going(state: _Corrections) -> Array:
        return is_first_pass(state.number) or goes_on(be, state.active, state.number < MAX_CORRECTIONS)

    unknown = xp.full_like(xp.real(x[..., 0, :, :]), math.inf)
    end = be.while_loop(is_going, step, _Corrections(0, x, unknown, active=unknown > 0))
    return end.x, end.change


def _relative(be: Backend, eq: Balanced, d: Array, x: Array) -> Array:
    """‖d‖ / ‖x‖ in the caller's units, for each point and force."""
    units = eq.columns[..., None, None]
    return relative(be, *(be.xp.moveaxis(units * M, -3, -1)[..., None, :] for M in (d, x)))


def _random_phases(be: Backend, f: Array) -> Array:
    """One for each row."""
    return be.xp.exp(2j * math.pi * noise(be, f[..., 0], 1))[..., None]


def _exact_residual(be: Backend, eq: Balanced, s: Array, f: Array, x: Array) -> Array:
    """By Horner's rule in doubled precision."""
    M, D, K = (_exact_product(be, N, x) for N in eq.coefficients)
    total = doubled_sum(iter(D), scaled_terms(be, M, s[:, None], _GAIN))
    total = doubled_sum(iter([*K, -f]), scaled_terms(be, total, s[:, None], _GAIN))
    return -(total.high + total.low)


def _exact_product(be: Backend, M: Any, x: Array) -> Doubled:
    columns = _as_columns(be, M, x)
    product = doubled_sum(exact_terms(be, M, columns, slicing(be, columns, _GAIN)))
    return Doubled(*(_like(be, x, part) for part in product))
