"""Newton refinement with a residual more precise than the correction. It finds the solvent that an X stands for."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from ..._batch import MAX_CORRECTIONS, SHRINKING
from ..._linalg import each, epsilon, goes_on, larger, ratio, relative, scalars
from ..problem import Equation, Problem
from ..scaling import spread

_SAMPLE_RESERVE = 100  # by which one sample of the rounding may fall short of it


class Correction(NamedTuple):
    D: Array  # to first order, the minimal solvent less X; NaN if X was not shown to lead there
    blur: Array  # the relative error of X that the rounding of the residual could hide
    trust: Array  # the relative change in X up to which its minimality, and the first order, can be relied on
    log_ratio: Array  # an upper bound on the logarithm of the ratio across the gap, or NaN
    noise: Array | None = None  # a sample of that rounding's effect on X, which shows where in X it lies


Corrector = Callable[[Backend, Equation, Array, Array], Correction]
"""The correction of X, for the members flagged as active."""


class Refined(NamedTuple):
    X: Array
    error: Array  # the relative size of the last correction; infinite unless it leads to the minimal solvent
    log_ratio: Array


class _State(NamedTuple):
    number: Any  # a Python number, unless traced
    refined: Refined
    change: Array
    active: Array


def refine(be: Backend, problem: Problem, X: Array, active: Array, correct: Corrector, goal: float) -> Refined:
    """Correct the `active` members until a reliable correction is below `goal`, or corrections stop shrinking."""
    xp = be.xp
    eps = epsilon(be, X)

    def correction(old: Refined, active: Array) -> Correction:
        if old.X.ndim == 2 or not be.can_read(old.X):
            return correct(be, problem.scaled, old.X, active)
        # Few members of a batch need a second correction. What the others get here is not used.
        unused = Correction(old.X, old.error, old.error, old.error)
        return be.repair(active, partial(correct, be), (problem.scaled, old.X, active), unused)

    def improve(state: _State) -> _State:
        old = state.refined
        found = correction(old, state.active)
        X = old.X + found.D
        scaled_change = ratio(be, be.norm(found.D), be.norm(X))
        change = larger(be, scaled_change, distance(be, problem, found.D, X))
        is_reliable = scaled_change + eps <= found.trust
        error = be.select(is_reliable, change + _hidden(be, problem, found, X), math.inf)

        is_taken = state.active & (change < math.inf) & (error <= old.error)
        new = Refined(
            X=xp.where(each(is_taken), X, old.X),
            error=be.select(is_taken, error, old.error),
            log_ratio=be.select(state.active, found.log_ratio, old.log_ratio),
        )
        # Near a narrow gap Newton's first step can overshoot, so the second correction may be the larger.
        is_shrinking = (change < SHRINKING * state.change) | (state.number < 2)
        return _State(state.number + 1, new, change, active=is_taken & is_shrinking & (error > goal) & (change > eps))

    def is_going(state: _State) -> Array:
        return goes_on(be, state.active, state.number < MAX_CORRECTIONS)

    unknown = scalars(be, X, math.inf)
    start = _State(0, Refined(X, unknown, scalars(be, X, math.nan)), unknown, active)
    return be.while_loop(is_going, improve, start).refined


def _hidden(be: Backend, problem: Problem, found: Correction, X: Array) -> Array:
    """The blur, in the caller's units too. They enlarge it by as much as they can, unless a sample shows less."""
    if problem.units is None:
        return found.blur
    if found.noise is not None:
        return found.blur + _SAMPLE_RESERVE * distance(be, problem, found.noise, X)
    columns = problem.units.columns
    shrinkage = relative(be, X, X * (columns[..., None] / columns[..., None, :]))
    return found.blur * larger(be, spread(be, columns) * shrinkage, 1.0)


def distance(be: Backend, problem: Problem, D: Array, X: Array) -> Array:
    """‖D‖ / ‖X‖ in the caller's units, for matrices in the scaled ones."""
    if problem.units is None:
        return ratio(be, be.norm(D), be.norm(X))
    columns = problem.units.columns
    weights = columns[..., None] / columns[..., None, :]
    return relative(be, D * weights, X * weights)
