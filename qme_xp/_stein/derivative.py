"""Stein's equation X = P X Q + R from end to end, and the linear solve of every derivative."""

import math
from collections.abc import Sequence
from functools import partial

from qme_backends import HOST, Array, Backend

from .._batch import Fallback, FallbackName, Solution, Status, call_back, nan_like, succeeded, underflows
from .._linalg import compiled, each, first_that_holds, norm_inf, unboxed, with_derivative
from .check import SteinVerdict
from .driver import first_attempt, solve_linear
from .equation import Linear, terms_of


def solve_stein_equation(
    be: Backend, P: Array, R: Array, Q: Array, fallback_name: FallbackName = "device"
) -> tuple[Solution[None], SteinVerdict]:
    """X, checked and differentiable, and NaN for a failed member; and the verdict on it. No failure raises.

    The arrays are dense, and have one dtype and one batch shape. Call it within `be.scope()`.
    """
    constants = tuple(map(be.detach, (P, R, Q)))
    is_eager = be.can_read(*constants)
    fallback = Fallback.of(fallback_name, is_eager=is_eager)
    solve = _solve if is_eager else compiled(_solve)
    verdict, steps = solve(be, *constants, fallback=fallback)

    success = succeeded(verdict.status)
    rule = partial(_tangent, be, fallback=fallback)
    (X,) = with_derivative(be, (verdict.D,), rule, (P, R, Q), success)
    return Solution(X, None, verdict.status, success, unboxed(steps), unboxed(verdict.residual), history=None), verdict


def _solve(be: Backend, P: Array, R: Array, Q: Array, *, fallback: Fallback) -> tuple[SteinVerdict, Array]:
    left, F, is_finite = _finite(be, P, R, Q)
    if fallback is Fallback.HOST:
        verdict, steps = first_attempt(be, left, F)
        on_host = partial(solve_linear, HOST, fallback=Fallback.EAGER)
        verdict, steps = call_back(be, ~succeeded(verdict.status), on_host, (left, F), (verdict, steps))
    else:
        verdict, steps = solve_linear(be, left, F, fallback=fallback)
    X = verdict.D
    is_in_range = (norm_inf(be, X) < math.inf) & ~underflows(be, X, R)
    failures = [(~is_finite, Status.NONFINITE_INPUT), (succeeded(verdict.status) & ~is_in_range, Status.INACCURATE)]
    status = unboxed(first_that_holds(be, failures, verdict.status))
    X = be.xp.where(each(succeeded(status)), X, nan_like(be, X))
    return verdict._replace(D=X, status=status), steps


@compiled
def _finite(be: Backend, P: Array, R: Array, Q: Array) -> tuple[Linear, Array, Array]:
    """The equation, with zeros for each member that is not finite, and whether each is."""
    p, r, q = (norm_inf(be, M) for M in (P, R, Q))
    is_finite = (p < math.inf) & (r < math.inf) & (q < math.inf)
    A, F, Q = (be.xp.where(each(is_finite), M, 0.0) for M in (-P, R, Q))
    return Linear(None, A, Q), F, is_finite


def _tangent(
    be: Backend,
    inputs: Sequence[Array],
    changes: Sequence[Array | None],
    values: tuple[Array],
    success: Array,
    *,
    fallback: Fallback,
) -> tuple[Array]:
    """dX = P dX Q + (dP X Q + P X dQ + dR)."""
    mul = be.matmul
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
    return (linear_tangent(be, left, left, sum(terms[1:], terms[0]), success, fallback=fallback),)


def linear_tangent(
    be: Backend,
    left: Linear,
    cheaper: Linear,
    F: Array,
    success: Array,
    *,
    fallback: Fallback,
    fits: Array | None = None,
) -> Array:
    """The D with W D + A D Q = F, as a part of a derivative. It is right or NaN, and so is its transpose.

    `cheaper` has the values of `left`, perhaps in a cheaper form, for the members that it `fits`. Higher derivatives
    need all of `left`, since an entry that is zero may have one.
    """

    def solve(left: Linear, cheaper: Linear, F: Array) -> Array:
        is_asked = be.xp.any(F != 0, axis=(-2, -1))
        if fallback is Fallback.HOST:
            verdict, _ = first_attempt(be, cheaper, F)
            is_verified = succeeded(verdict.status) if fits is None else succeeded(verdict.status) & fits
            D = call_back(
                be, success & is_asked & ~is_verified, partial(_or_nan, HOST, Fallback.EAGER), (left, F), verdict.D
            )
        else:
            D = _or_nan(be, fallback, cheaper, F)
        return be.xp.where(each(is_asked), be.xp.where(each(success), D, nan_like(be, F)), 0.0)

    def image(W: Array | None, A: Array, Q: Array, D: Array) -> Array:
        WD, ADQ = terms_of(be, Linear(W, A, Q), D)
        return WD + ADQ

    # The arguments of the operator must all be arrays.
    if left.W is None:
        operator = partial(lambda A, Q, D: image(None, A, Q, D), left.A, left.Q)
    else:
        operator = partial(image, *left)
    transposed = partial(solve, left.transposed(), cheaper.transposed())
    return be.linear_solve(operator, F, partial(solve, left, cheaper), transposed)


def _or_nan(be: Backend, fallback: Fallback, left: Linear, F: Array) -> Array:
    verdict, _ = solve_linear(be, left, F, fallback=fallback)
    return be.xp.where(each(succeeded(verdict.status)), verdict.D, nan_like(be, F))
