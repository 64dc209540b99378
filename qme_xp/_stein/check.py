"""The check of a solution of W D + A D Q = F: an error bound, and iterative refinement where that cannot decide."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from .._batch import MAX_CORRECTIONS, REFINED, RESIDUAL_ROUNDING, ROUNDING, SHRINKING, Pending, Status, judge, succeeded
from .._linalg import (
    LowRank,
    each,
    epsilon,
    first_that_holds,
    full,
    goes_on,
    larger,
    noise,
    norm,
    ratio,
    real_dtype,
    relative,
    scalars,
)
from .equation import Linear, exact_stein_residual, terms_of
from .series import Series


class SteinVerdict(NamedTuple):
    D: Array
    status: Array
    residual: Array  # normalised, in the Frobenius norm
    log_ratio: Array  # an upper bound on the logarithm of the product of the spectral radii of W⁻¹ A and Q
    radii: Array  # the two, along the last axis; NaN unless Schur forms have found them


def bound_linear(be: Backend, left: Linear, F: Array, series: Series, amplification: Array) -> SteinVerdict:
    """Where no F has a solution that is more than `amplification` times as large."""
    D = series.D
    eps = epsilon(be, D)
    residual, scale = _normalised_residual(be, left, F, D)
    error = ratio(be, amplification * (residual + RESIDUAL_ROUNDING * eps) * scale, norm(be, D))
    status = judge(be, eps, residual, error, ROUNDING)
    cases = [(~series.converges, Status.UNSTABLE), (~succeeded(status), Pending.REFINEMENT)]
    radii = full(be, (*F.shape[:-2], 2), math.nan, real_dtype(be, F))
    return SteinVerdict(D, first_that_holds(be, cases, status), residual, series.log_ratio, radii)


class _Refinement(NamedTuple):
    number: Any  # a Python number, unless traced
    D: Array
    change: Array  # the relative size of the last correction
    log_ratio: Array
    active: Array


def refine_linear(
    be: Backend,
    eps: float,
    left: Linear,
    F: Array,
    start: SteinVerdict,
    solve: Callable[[Array], tuple[Array, Array]],
    weights: Array | None = None,
) -> SteinVerdict:
    """Correct D by `solve`, however rough that is, and take the last correction for the error.

    `solve` gives a correction, and the `log_ratio` that it found on its way. If the equation has been balanced,
    the `weights` take the entries of D back to the caller's units, in which the error is measured.

    Stein's equation is the caller's own, and its residual is exact. Any other was made from a solvent, and is right
    only to `eps`. Its residual is perturbed by that much, with alternating signs, so that no correction is smaller
    than that uncertainty.
    """
    xp = be.xp
    goal = epsilon(be, F) ** REFINED

    def residual_matrix(D: Array, number: Any) -> Array:
        if left.W is None:
            return exact_stein_residual(be, left, F, D)
        WD, ADQ = terms_of(be, left, D)
        perturbation = eps * (xp.abs(WD) + xp.abs(ADQ)) * noise(be, D, D.shape[-1])
        return F - WD - ADQ + perturbation * (1 - 2 * (number % 2))

    def improve(old: _Refinement) -> _Refinement:
        correction, log_ratio = solve(residual_matrix(old.D, old.number))
        D = old.D + correction
        change = ratio(be, norm(be, correction), norm(be, D))
        if weights is not None:
            change = larger(be, relative(be, correction * weights, D * weights), change)
        return _Refinement(
            number=old.number + 1,
            D=xp.where(each(old.active), D, old.D),
            change=xp.where(old.active, change, old.change),
            log_ratio=log_ratio,
            active=old.active & (change > goal) & (change < SHRINKING * old.change),
        )

    def is_going(state: _Refinement) -> Array:
        return goes_on(be, state.active, state.number < MAX_CORRECTIONS)

    first = _Refinement(0, start.D, scalars(be, F, math.inf), start.log_ratio, active=scalars(be, F, True, xp.bool))
    end = be.while_loop(is_going, improve, first)
    residual, _ = _normalised_residual(be, left, F, end.D)
    return SteinVerdict(end.D, judge(be, eps, residual, end.change), residual, end.log_ratio, start.radii)


def _normalised_residual(be: Backend, left: Linear, F: Array, D: Array) -> tuple[Array, Array]:
    """The normalised residual, and the size of the terms by which it was divided."""
    WD, ADQ = terms_of(be, left, D)
    size_of_W = 1.0 if left.W is None else norm(be, left.W)
    scale = (size_of_W + _norm(be, left.A) * _norm(be, left.Q)) * norm(be, D) + norm(be, F)
    return ratio(be, norm(be, F - WD - ADQ), scale), scale


def _norm(be: Backend, M: Array | LowRank) -> Array:
    return norm(be, be.matmul(*M) if isinstance(M, LowRank) else M)
