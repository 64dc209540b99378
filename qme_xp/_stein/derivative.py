"""Stein's equation X = P X Q + R from end to end, with its derivative."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from qme_backends import Array, Backend

from .._batch import Solution, Status, nan_like, succeeded, underflows
from .._linalg import each, first_that_holds, levelling_factor, unboxed
from .driver import QZ_MAX_ORDER, solve_linear
from .equation import Linear, terms_of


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


def linear_tangent(be: Backend, left: Linear, thin: Linear, F: Array, success: Array, *, may_use_host: bool) -> Array:
    """The D with W D + A D Q = F, as a part of a derivative. It is right or NaN, and so is its transpose.

    `thin` has the values of `left`, perhaps in a cheaper form. Higher derivatives need all of `left`, since an entry
    that is zero may have one.
    """

    def solve(left: Linear, F: Array) -> Array:
        judged = solve_linear(be, left, F, may_use_host=may_use_host).judged
        D = be.xp.where(each(success & succeeded(judged.status)), judged.D, nan_like(be, F))
        is_asked = be.xp.any(F != 0, axis=(-2, -1), keepdims=True)
        return be.xp.where(is_asked, D, 0.0)

    def image(W: Array | None, A: Array, Q: Array, D: Array) -> Array:
        WD, ADQ = terms_of(be, Linear(W, A, Q), D)
        return WD + ADQ

    # The arguments of the operator must all be arrays.
    if left.W is None:
        operator = partial(lambda A, Q, D: image(None, A, Q, D), left.A, left.Q)
    else:
        operator = partial(image, *left)
    return be.linear_solve(operator, F, partial(solve, thin), lambda F: solve(thin.transposed(), F))
