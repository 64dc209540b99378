"""Newton refinement of an approximate solvent, with a residual more precise than the correction."""

import math
from collections.abc import Callable
from typing import NamedTuple

from qme_backends import Array, Backend

from ._correction import Correction, correction
from ._equation import Equation, residual
from ._exact import exact_residual
from ._matrix import each, epsilon, is_complex, ratio, scalars, times

_MAX_CORRECTIONS = 24


class Refined(NamedTuple):
    X: Array
    error: Array  # relative size of the last correction; NaN if X was not shown to be minimal
    log_ratio: Array  # as in `Correction`


def exact_correction(be: Backend, eq: Equation, X: Array, active: Array = None) -> Correction:
    """Newton's correction with no rounding noise from the residual: to first order, the error of X."""
    R, W = exact_residual(be, eq, X)
    return correction(be, eq.A, W, X, R, active)


def single_correction(be: Backend, eq: Equation, X: Array, active: Array) -> Correction:
    """Newton's correction in single precision. Only the residual is in double."""
    xp, R = be.xp, residual(be, eq, X)
    size = each(be.power_of_two(be.norm_inf(R)))
    A, B, X_single, R_single = (to_single(be, M) for M in (eq.A, eq.B, X, R / size))
    # Entries that decay towards zero are lifted, far below rounding, clear of the slow subnormal numbers.
    X_single, R_single = (M + each(epsilon(be, M) ** 2 * be.norm_inf(M)) for M in (X_single, R_single))
    D, minimal, log_ratio = correction(be, A, times(be, A, X_single) + B, X_single, R_single, active)
    return Correction(xp.astype(D, X.dtype) * size, minimal, xp.astype(log_ratio, size.dtype))


def to_single(be: Backend, M: Array) -> Array:
    xp = be.xp
    return xp.astype(M, xp.complex64 if is_complex(be, M) else xp.float32)


class _State(NamedTuple):
    number: Array
    refined: Refined
    active: Array


def refine(
    be: Backend, eq: Equation, X: Array, active: Array, correct: Callable[..., Correction], goal: float
) -> Refined:
    """Correct the `active` members until a correction is below `goal` · eps, or corrections stop shrinking."""
    xp = be.xp

    def improve(state: _State) -> _State:
        old = state.refined
        D, minimal, log_ratio = correct(be, eq, old.X, state.active)
        error = ratio(be, be.norm(D), be.norm(old.X) + be.norm(D))
        new = Refined(
            xp.where(each(minimal), old.X + D, old.X),
            xp.where(state.active, error, old.error),
            xp.where(state.active, log_ratio, old.log_ratio),
        )
        # Near a narrow gap Newton's first step can overshoot, so the second correction may be the larger.
        shrinking = (error < 0.75 * old.error) | (state.number < 2)
        return _State(state.number + 1, new, (error > goal * epsilon(be, X)) & shrinking)

    start = _State(0, Refined(X, scalars(be, X, math.inf), scalars(be, X, math.nan)), active)
    return be.while_loop(lambda s: be.any(s.active) & (s.number < _MAX_CORRECTIONS), improve, start).refined
