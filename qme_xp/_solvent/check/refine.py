"""Newton refinement with a residual more precise than the correction. It finds the solvent that an X stands for."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from ..._batch import MAX_CORRECTIONS, SHRINKING
from ..._linalg import (
    each,
    epsilon,
    goes_on,
    is_first_pass,
    larger,
    norm,
    norm_inf,
    power_of_two,
    ratio,
    relative,
    scalars,
    to_single,
)
from ..problem import Equation, Problem
from ..scaling import spread

_ONE_DIGIT = 0.1  # after a larger correction in a lower precision, full precision is the cheaper way
_UNSEEN = 16  # in eps. A correction this small would be lost in the rounding of a residual
_NEARLY_MINIMAL = 0.03  # a logarithm of ρ(P) ρ(X) below which the error of X may be all that makes the series diverge
_DAMPED_UNTIL = 3  # the step, which allows two damped corrections
_SAMPLE_RESERVE = 100  # by which one sample of the rounding may fall short of it


class Correction(NamedTuple):
    D: Array  # to first order, the minimal solvent less X; NaN if X was not shown to lead there
    rounding_floor: Array  # the relative error of X that the rounding of the residual could hide
    trust_radius: Array  # the relative change in X up to which its minimality, and the first order, can be relied on
    log_ratio: Array  # an upper bound on the logarithm of the ratio across the gap, or NaN
    noise: Array | None = None  # a sample of that rounding's effect on X, which shows where in X it lies
    # Of a correction in a lower precision:
    R: Array | None = None  # the residual of X + D, in that precision
    shrinkage: Array | None = None  # and its size against that of X, which the next correction would have against D


class Request(NamedTuple):
    """What is asked of a correction."""

    active: Array  # the members that need it
    damping: Array  # a factor on P. Below one it gives only a rough correction, of an X that is not quite minimal
    is_first: bool = False  # true only if it is known to be


Corrector = Callable[[Backend, Equation, Array, Request], Correction]


class Refined(NamedTuple):
    X: Array
    error: Array  # the relative size of the last correction; infinite unless that leads to the minimal solvent
    log_ratio: Array
    R: Array | None  # the residual, where the corrections update it


class _State(NamedTuple):
    number: Any  # a Python number, unless traced
    refined: Refined
    change: Array
    active: Array
    damping: Array


def refine(
    be: Backend, problem: Problem, X: Array, active: Array, correct: Corrector, goal: float, *, updates: bool = False
) -> Refined:
    """Correct the `active` members until a reliable correction is below `goal`, or corrections stop shrinking.

    Corrections in a lower precision, which `updates` the residual, go on until the next could not be seen.
    X is overwritten.
    """
    xp = be.xp
    eps = epsilon(be, X)

    def correction(old: _State) -> Correction:
        X, error, _, R = old.refined
        if X.ndim == 2 or not isinstance(old.number, int):
            return correct(be, problem.scaled, X, Request(old.active, old.damping, is_first_pass(old.number)))
        # Few members of a batch need a second correction. What the others get here is not used.
        unused = Correction(X, error, error, error, R=R, shrinkage=error if updates else None)

        def work(eq: Equation, X: Array, active: Array, damping: Array) -> Correction:
            return correct(be, eq, X, Request(active, damping, is_first_pass(old.number)))

        return be.repair(old.active, work, (problem.scaled, X, old.active, old.damping), unused)

    def improve(old: _State) -> _State:
        found = correction(old)
        before = old.refined
        X = before.X + found.D  # for its norms
        scaled_change = ratio(be, norm(be, found.D), norm(be, X))
        change = larger(be, scaled_change, relative_size(be, problem, found.D, X))
        is_damped = old.damping < 1
        is_reliable = (scaled_change + eps <= found.trust_radius) & ~is_damped
        error = xp.where(is_reliable, change + _rounding_floor(be, problem, found, X), math.inf)
        is_taken = old.active & (change < math.inf) & (error <= before.error)
        # A larger correction is not taken, but it shows that the one before was small by chance.
        is_measured = old.active & (error < math.inf)
        # Near a narrow gap Newton's first step can overshoot, so the second correction may be the larger.
        is_shrinking = (change < SHRINKING * old.change) | (old.number < 2)
        is_unfinished = error > goal
        if updates:
            # Newton's method often converges from well outside the radius in which it is sure to.
            is_hopeful = (found.trust_radius > 0) & (scaled_change < _ONE_DIGIT)
            is_unfinished = (is_unfinished | (change * found.shrinkage > _UNSEEN * eps)) & is_hopeful
        X = before.X
        X += xp.where(each(is_taken), found.D, 0.0)
        refined = Refined(
            X=X,
            error=xp.where(is_taken | is_measured, error, before.error),
            log_ratio=xp.where(old.active & ~is_damped, found.log_ratio, before.log_ratio),
            R=xp.where(each(is_taken), found.R, before.R) if updates else None,
        )
        is_active = is_taken & is_shrinking & is_unfinished & (change > eps)

        # Across a narrow gap the error of X can exceed the gap. A damped series still leads towards the solvent.
        needs_damping = old.active & ~(change < math.inf) & (abs(found.log_ratio) < _NEARLY_MINIMAL) & ~is_damped
        needs_damping = needs_damping & (old.number < _DAMPED_UNTIL) & (not updates)
        damping = xp.where(needs_damping, 1 - larger(be, 3 * found.log_ratio, eps**0.5), 1.0)
        change = xp.where(needs_damping, math.inf, change)
        return _State(old.number + 1, refined, change, is_active | needs_damping, damping)

    def is_going(state: _State) -> Array:
        return goes_on(be, state.active, state.number < MAX_CORRECTIONS)

    def begin() -> _State:
        unknown = scalars(be, X, math.inf)
        R = xp.full_like(to_single(be, X), math.nan) if updates else None
        return _State(0, Refined(X, unknown, scalars(be, X, math.nan), R), unknown, active, damping=scalars(be, X, 1.0))

    return be.while_loop(is_going, improve, begin()).refined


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
    weighted = X * columns[..., None]
    weighted /= columns[..., None, :]
    shrinkage = relative(be, X, weighted)
    return larger(be, spread(be, columns) * shrinkage, 1.0)


def relative_size(be: Backend, problem: Problem, D: Array, X: Array) -> Array:
    """‖D‖ / ‖X‖ in the caller's units, for matrices in the scaled ones."""
    if problem.units is None:
        return ratio(be, norm(be, D), norm(be, X))
    columns = problem.units.columns

    def weighted(M: Array) -> Array:
        M = M * columns[..., None]
        M /= columns[..., None, :]
        return M

    # One matrix at a time, as this sets the peak memory.
    size = each(power_of_two(be, norm_inf(be, weighted(X))))  # keeps the squares in range
    return ratio(be, norm(be, weighted(D) / size), norm(be, weighted(X) / size))
