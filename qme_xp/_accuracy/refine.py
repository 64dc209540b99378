"""Newton refinement with a residual more precise than the correction. It finds the solvent that an X stands for."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from qme_backends import Array, Backend

from .._equation.collapse import MIN_ORDER
from .._equation.matrix import (
    PROBES,
    dense,
    each,
    epsilon,
    is_column,
    larger,
    probes,
    ratio,
    relative,
    scalars,
    stacked_like,
    times_right,
)
from .._equation.problem import Equation, Problem
from .._equation.structure import without_zeros
from .correction import Series, sum_series
from .exact import exact_residual, narrow_residual

_MAX_CORRECTIONS = 24


class Correction(NamedTuple):
    D: Array  # to first order, the minimal solvent less X; NaN if X was not shown to lead there
    blur: Array  # the relative error of X that the rounding of the residual could hide
    reach: Array  # the relative change in X up to which its minimality, and the first order, can be relied on
    log_ratio: Array  # as in `Series`


Corrector = Callable[[Backend, Equation, Array, Array], Correction]


def by_series(be: Backend, eq: Equation, X: Array, active: Array, *, gain: float) -> Correction:
    """The correction by doubling, on the device.

    Its reach is the condition of `bound`, K ‖P‖ ‖D‖ ≪ 1, with K from the squarings and root-mean-square norms. A W
    that is singular to rounding has no reach at all: its computed inverse could be far too small.
    """
    xp, n = be.xp, X.shape[-1]
    if columns := _few_columns(be, eq, X):
        series, roundoff, condition, z, p = _on_columns(be, eq, X, active, gain, *columns)
    else:
        R, W, roundoff = exact_residual(be, eq, X, gain)
        inverse = -be.inv(W)
        condition = be.norm_inf(be.matmul(xp.abs(inverse), be.row_sums(xp.abs(W))[..., None]))
        P, first, z = times_right(be, inverse, eq.A), be.matmul(inverse, R), be.norm(inverse)
        del R, W, inverse
        series, p = sum_series(be, P, first, X, active), be.norm(P)
    (D, _, log_ratio, growth), z = series, z / math.sqrt(n)
    a, b, c, x = (be.norm(M) / math.sqrt(n) for M in (*eq[:3], X))
    coupling, sound = larger(be, p * x / math.sqrt(n), 1.0), condition * epsilon(be, X) < 0.03
    blur = roundoff * (1 + growth) * z * ratio(be, x * (a * x + b) + c, x)
    reach = be.select(sound, 1 / (8 * (1 + growth) * coupling), 0.0)
    return Correction(D, blur, reach, be.select(sound, log_ratio, math.nan))


def _few_columns(be: Backend, eq: Equation, X: Array) -> list[Array] | None:
    """The nonzero columns of A, and of C or X, if they can be read and are few."""
    xp, n = be.xp, X.shape[-1]
    if n <= PROBES or math.prod(X.shape) < MIN_ORDER**2 or is_column(eq.A) or not be.can_read(X):
        return None
    marks = eq.A != 0, (X != 0) | (dense(be, eq.C) != 0)
    columns = [xp.nonzero(xp.any(M, axis=tuple(range(M.ndim - 1))))[0] for M in marks]
    return columns if all(0 < used.shape[0] <= n // 2 for used in columns) else None


def thin_residual(be: Backend, eq: Equation, X: Array) -> Array | None:
    """The residual by thin products, or None if X has too many nonzero columns for that."""
    if not _few_columns(be, eq, X):
        return None
    thin = without_zeros(be, X)
    return times_right(be, times_right(be, eq.A, thin) + eq.B, thin) + dense(be, eq.C)


def _on_columns(
    be: Backend, eq: Equation, X: Array, active: Array, gain: float, of_A: Array, of_X: Array
) -> tuple[Series, float, Array, Array, Array]:
    """The series on a block, its roundoff, and estimates of the condition of W and the norms of W⁻¹ and P."""
    xp, mul, take = be.xp, be.matmul, be.xp.take
    R, AX, roundoff = narrow_residual(be, eq, X, gain, of_A, of_X)
    spread = xp.astype(of_X[:, None] == be.arange(X.shape[-1]), X.dtype)
    W = eq.B + mul(AX, spread)
    solve, V = be.factor(W), stacked_like(be, probes(be, X), X)
    P, first, corner = solve(-take(eq.A, of_A, axis=-1)), solve(-R), take(take(X, of_X, axis=-1), of_X, axis=-2)
    block = sum_series(be, take(P, of_A, axis=-2), take(first, of_A, axis=-2), corner, active)
    series = block._replace(
        D=mul(first + mul(P, mul(block.D, corner)), spread), growth=block.growth + be.norm(P) * be.norm(X)
    )
    condition = math.sqrt(X.shape[-1]) * be.norm_inf(solve(be.row_sums(xp.abs(W))[..., None] * V))
    return series, roundoff, condition, be.norm(solve(V)), be.norm(P)


class Refined(NamedTuple):
    X: Array
    error: Array  # the relative size of the last correction; infinite unless it leads to the minimal solvent
    log_ratio: Array


class _State(NamedTuple):
    number: Array
    refined: Refined
    change: Array
    active: Array


def refine(be: Backend, problem: Problem, X: Array, active: Array, correct: Corrector, goal: float) -> Refined:
    """Correct the `active` members until a reliable correction is below `goal`, or corrections stop shrinking."""
    xp, eps = be.xp, epsilon(be, X)

    def improve(state: _State) -> _State:
        old = state.refined
        operands, work = (problem.scaled, old.X, state.active), partial(correct, be)
        if old.X.ndim > 2 and be.can_read(old.X):  # few members need a second correction
            D, blur, reach, log_ratio = be.repair(state.active, work, operands, Correction(old.X, *[old.error] * 3))
        else:
            D, blur, reach, log_ratio = work(*operands)
        X = old.X + D
        scaled = ratio(be, be.norm(D), be.norm(X))
        change = scaled if problem.units is None else larger(be, scaled, distance(be, problem, D, X))
        error = be.select(scaled + eps <= reach, change + blur, math.inf)
        # Near a narrow gap Newton's first step can overshoot, so the second correction may be the larger.
        shrinking = state.active & ((change < 0.75 * state.change) | (state.number < 2))
        taken = state.active & (change < math.inf) & (error <= old.error)
        new = Refined(
            xp.where(each(taken), X, old.X),
            be.select(taken, error, old.error),
            be.select(state.active, log_ratio, old.log_ratio),
        )
        return _State(state.number + 1, new, change, shrinking & taken & (error > goal) & (change > eps))

    unknown = scalars(be, X, math.inf)
    start = _State(0, Refined(X, unknown, scalars(be, X, math.nan)), unknown, active)
    return be.while_loop(lambda s: be.any(s.active) & (s.number < _MAX_CORRECTIONS), improve, start).refined


def distance(be: Backend, problem: Problem, D: Array, X: Array) -> Array:
    """‖D‖ / ‖X‖ in the caller's units, for matrices in the scaled ones."""
    if problem.units is None:
        return relative(be, D, X)
    columns = problem.units.columns
    weights = columns[..., None] / columns[..., None, :]
    return relative(be, D * weights, X * weights)
