"""Stein's equation X = P X Q + R from end to end, with its derivative."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from qme_backends import Array, Backend

from .._accuracy.underflow import underflows
from .._equation.linear import Linear
from .._equation.results import Solution, Status, succeeded
from .._linalg.failed import nan_like
from .._linalg.scalars import each, first_that_holds, levelling_factor, unboxed
from .derivative import linear_tangent
from .linear import solve_linear
from .plan import QZ_MAX_ORDER


class SteinAnswer(NamedTuple):
    solution: Solution[None]
    radii: Array  # of P and of Q, along the last axis; NaN unless Schur forms have found them


def solve_stein_equation(be: Backend, P: Array, R: Array, Q: Array) -> SteinAnswer:
    """X, verified and differentiable, and NaN for a failed member. No failure raises.

    The arrays are dense, and have one dtype and one batch shape. Call it within `be.scope()`.
    """

    def values(inputs: Sequence[Array], fixed: None) -> tuple[tuple[Array], SteinAnswer]:
        answer = _solve(be, *inputs) if be.can_read(*inputs) else be.run(_solve_traced, None, *inputs)
        return (answer.solution.X,), answer._replace(solution=answer.solution._replace(X=None))

    be.register(Solution)
    with be.threads_for(max(R.shape[-2:])):
        (X,), answer = be.with_derivative(values, partial(_tangent, be), (P, R, Q), None)
    return answer._replace(solution=answer.solution._replace(X=X))


def _may_use_host(be: Backend, X: Array) -> bool:
    return be.can_read(X) and max(X.shape[-2:]) <= QZ_MAX_ORDER


def _solve_traced(be: Backend, static: None, P: Array, R: Array, Q: Array) -> SteinAnswer:
    return _solve(be, P, R, Q)


def _solve(be: Backend, P: Array, R: Array, Q: Array) -> SteinAnswer:
    left, F, level, is_finite = be.run(_prepared, None, P, R, Q)
    answer = solve_linear(be, left, F, may_use_host=_may_use_host(be, R))
    X, status, residual = answer.judged
    is_finite_X = be.norm_inf(X) < math.inf  # it may overflow in the caller's units
    failures = [(~is_finite, Status.NONFINITE_INPUT), (succeeded(status) & ~is_finite_X, Status.INACCURATE)]
    if be.flushes(X.dtype):
        failures.append((succeeded(status) & underflows(be, X, R), Status.INACCURATE))
    status = unboxed(first_that_holds(be, failures, status))
    success = succeeded(status)
    X = be.xp.where(each(success), X, nan_like(be, X))
    solution = Solution(X, None, status, success, unboxed(answer.steps), unboxed(residual), history=None)
    return SteinAnswer(solution, answer.radii * be.xp.stack([1 / level, level], axis=-1))


def _prepared(be: Backend, static: None, P: Array, R: Array, Q: Array) -> tuple[Linear, Array, Array, Array]:
    """The equation with P and Q of one size, the factor that P took for it, and whether the input is finite."""
    p, r, q = map(be.norm_inf, (P, R, Q))
    is_finite = (p < math.inf) & (r < math.inf) & (q < math.inf)
    level = levelling_factor(be, p, q)
    A, F, Q = (be.xp.where(each(is_finite), M, 0.0) for M in (-P * each(level), R, Q / each(level)))
    return Linear(None, A, Q), F, level, is_finite


def _tangent(
    be: Backend, inputs: Sequence[Array], changes: Sequence[Array | None], values: tuple[Array], answer: SteinAnswer
) -> tuple[Array]:
    """dX = P dX Q + (dP X Q + P X dQ + dR)."""
    mul = be.matmul
    success = answer.solution.success
    P, _, Q = inputs
    dP, dR, dQ = changes
    (X,) = values

    # A failed member is replaced by a harmless one, so that its NaN reaches only those who ask for its derivative.
    P, Q = (be.xp.where(each(success), M, 1 / (2 * M.shape[-1])) for M in (P, Q))
    X = be.xp.where(each(success), X, 1.0)
    terms = [] if dR is None else [dR]
    if dP is not None:
        terms.append(mul(dP, mul(X, Q)))
    if dQ is not None:
        terms.append(mul(mul(P, X), dQ))
    if len(terms) == 0:
        return (be.xp.zeros_like(X),)
    left = Linear(None, -P, Q)
    return (linear_tangent(be, left, left, sum(terms[1:], terms[0]), success, may_use_host=_may_use_host(be, X)),)
