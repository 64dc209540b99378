"""Newton refinement with a residual more precise than the correction. It finds the solvent that an X stands for."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from ..._batch import MAX_CORRECTIONS, SHRINKING
from ..._linalg import each, epsilon, goes_on, larger, norm, ratio, relative, scalars
from ..problem import Equation, Problem
from ..scaling import spread

_SAMPLE_RESERVE = 100  # by which one sample of the rounding may fall short of it


class Correction(NamedTuple):
    D: Array  # to first order, the minimal solvent less X; NaN if X was not shown to lead there
    rounding_floor: Array  # the relative error of X that the rounding of the residual could hide
    trust_radius: Array  # the relative change in X up to which its minimality, and the first order, can be relied on
    log_ratio: Array  # an upper bound on the logarithm of the ratio across the gap, or NaN
    noise: Array | None = None  # a sample of that rounding's effect on X, which shows where in X it lies


Corrector = Callable[[Backend, Equation, Array, Array], Correction]
"""The correction of X, for the members flagged as active."""


class _State(NamedTuple):
    number: Any  # a Python number, unless traced
    X: Array
    error: Array
    log_ratio: Array
    change: Array
    active: Array


def refine(
    be: Backend, problem: Problem, X: Array, active: Array, correct: Corrector, goal: float
) -> tuple[Array, Array, Array]:
    """Correct the `active` members until a reliable correction is below `goal`, or corrections stop shrinking.

    It returns X, its error and the `log_ratio`. The error is the relative size of the last correction, and infinite
    unless that leads to the minimal solvent.
    """
    xp = be.xp
    eps = epsilon(be, X)

    def correction(old: _State) -> Correction:
        if old.X.ndim == 2 or not isinstance(old.number, int):
            return correct(be, problem.scaled, old.X, old.active)
        # Few members of a batch need a second correction. What the others get here is not used.
        unused = Correction(old.X, old.error, old.error, old.error)
        return be.repair(old.active, partial(correct, be), (problem.scaled, old.X, old.active), unused)

    def improve(old: _State) -> _State:
        found = correction(old)
        X = old.X + found.D
        scaled_change = ratio(be, norm(be, found.D), norm(be, X))
        change = larger(be, scaled_change, relative_size(be, problem, found.D, X))
        is_reliable = scaled_change + eps <= found.trust_radius
        error = xp.where(is_reliable, change + _rounding_floor(be, problem, found, X), math.inf)

        is_taken = old.active & (change < math.inf) & (error <= old.error)
        # Near a narrow gap Newton's first step can overshoot, so the second correction may be the larger.
        is_shrinking = (change < SHRINKING * old.change) | (old.number < 2)
        return _State(
            number=old.number + 1,
            X=xp.where(each(is_taken), X, old.X),
            error=xp.where(is_taken, error, old.error),
            log_ratio=xp.where(old.active, found.log_ratio, old.log_ratio),
            change=change,
            active=is_taken & is_shrinking & (error > goal) & (change > eps),
        )

    def is_going(state: _State) -> Array:
        return goes_on(be, state.active, state.number < MAX_CORRECTIONS)

    unknown = scalars(be, X, math.inf)
    end = be.while_loop(is_going, improve, _State(0, X, unknown, scalars(be, X, math.nan), unknown, active))
    return end.X, end.error, end.log_ratio


def _rounding_floor(be: Backend, problem: Problem, found: Correction, X: Array) -> Array:
    """That of the correction, in the caller's units too: they enlarge it all they can, unless a sample shows less."""
    if problem.units is None:
        return found.rounding_floor
    if found.noise is not None:
        return found.rounding_floor + _SAMPLE_RESERVE * relative_size(be, problem, found.noise, X)
    return found.rounding_floor * magnification(be, problem, X)


def magnification(be: Backend, problem: Problem, X: Array) -> Array:
    """The most by which the caller's units can enlarge a relative error in the scaled X. It is at least one.

    They can magnify an entry of the error by their spread, and shrink X.
    """
    assert problem.units is not None
    columns = problem.units.columns
    shrinkage = relative(be, X, X * (columns[..., None] / columns[..., None, :]))
    return larger(be, spread(be, columns) * shrinkage, 1.0)


def relative_size(be: Backend, problem: Problem, D: Array, X: Array) -> Array:
    """‖D‖ / ‖X‖ in the caller's units, for matrices in the scaled ones."""
    if problem.units is None:
        return ratio(be, norm(be, D), norm(be, X))
    columns = problem.units.columns
    weights = columns[..., None] / columns[..., None, :]
    return relative(be, D * weights, X * weights)
