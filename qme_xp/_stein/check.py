"""The verifier of a solution of W D + A D Q = F. Its error is bounded if it can be, and else measured."""

import math
from typing import Any, NamedTuple

from qme_backends import Array, Backend, Solver

from .._batch import (
    MAX_CORRECTIONS,
    MEASURED,
    RESIDUAL_ROUNDING,
    ROUNDING,
    SHRINKING,
    Demand,
    Residual,
    Status,
    accepts,
    grant,
)
from .._linalg import Thin, each, epsilon, goes_on, noise, ratio, scalars
from .equation import Linear, exact_misfit, terms_of


class Judged(NamedTuple):
    D: Array
    status: Array
    residual: Array  # normalised, in the Frobenius norm


def screen_linear(be: Backend, left: Linear, F: Array, D: Array, amplification: Array) -> Judged:
    """The cheap test, where no F has a solution that is more than `amplification` times as large."""
    eps = epsilon(be, D)
    residual, scale = _residual(be, left, F, D)
    error = ratio(be, amplification * (residual + RESIDUAL_ROUNDING * eps) * scale, be.norm(D))
    accepted = accepts(Demand(eps), Residual(residual, residual), error, ROUNDING)
    return Judged(D, grant(be, accepted, Status.INACCURATE), residual)


class _Refinement(NamedTuple):
    number: Any  # a Python number, unless traced
    D: Array
    change: Array  # the relative size of the last correction
    active: Array


def measure_linear(be: Backend, eps: float, left: Linear, F: Array, D: Array, solve: Solver) -> Judged:
    """Correct D by `solve`, however rough that is, and take the last correction for the error.

    Stein's equation is the caller's own, and its residual is exact. Any other was made from a solvent, and is right
    only to `eps`. Its residual is jolted by that much, to and fro, so that no correction is smaller than the doubt.
    """
    xp = be.xp
    goal = epsilon(be, D) ** MEASURED

    def misfit(D: Array, number: Any) -> Array:
        if left.W is None:
            return exact_misfit(be, left, F, D)
        WD, ADQ = terms_of(be, left, D)
        jolt = eps * (xp.abs(WD) + xp.abs(ADQ)) * noise(be, D, D.shape[-1])
        return F - WD - ADQ + jolt * (1 - 2 * (number % 2))

    def improve(old: _Refinement) -> _Refinement:
        correction = solve(misfit(old.D, old.number))
        D = old.D + correction
        change = ratio(be, be.norm(correction), be.norm(D))
        return _Refinement(
            number=old.number + 1,
            D=xp.where(each(old.active), D, old.D),
            change=be.select(old.active, change, old.change),
            active=old.active & (change > goal) & (change < SHRINKING * old.change),
        )

    def is_going(state: _Refinement) -> Array:
        return goes_on(be, state.active, state.number < MAX_CORRECTIONS)

    start = _Refinement(0, D, change=scalars(be, D, math.inf), active=scalars(be, D, True, xp.bool))
    end = be.while_loop(is_going, improve, start)
    residual, _ = _residual(be, left, F, end.D)
    accepted = accepts(Demand(eps), Residual(residual, residual), end.change)
    return Judged(end.D, grant(be, accepted, Status.INACCURATE), residual)


def _residual(be: Backend, left: Linear, F: Array, D: Array) -> tuple[Array, Array]:
    """The normalised residual, and the size of the terms by which it was divided."""
    WD, ADQ = terms_of(be, left, D)
    size_of_W = 1.0 if left.W is None else be.norm(left.W)
    scale = (size_of_W + _norm(be, left.A) * _norm(be, left.Q)) * be.norm(D) + be.norm(F)
    return ratio(be, be.norm(F - WD - ADQ), scale), scale


def _norm(be: Backend, M: Array | Thin) -> Array:
    return be.norm(be.matmul(*M) if isinstance(M, Thin) else M)
