"""M-matrices with no subtraction, so that every entry keeps its relative accuracy (Grassmann, Taksar and Heyman).

M is given by a triplet: N ≥ 0, the negated off-diagonal part, and columns u > 0 and v = M u ≥ 0. The diagonal
follows as (v + N u) / u, and each Schur complement has a triplet made of sums and products alone. Whatever N holds
on its diagonal is ignored.
"""

import math
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from .matrix import dense, diagonal, each, epsilon, is_complex, times

_LEAF = 48


def off_diagonal(be: Backend, M: Array) -> Array:
    return be.xp.where(be.eye(M.shape[-1], M.dtype) == 0, M, 0.0)


def inverse(be: Backend, N: Array, u: Array | None, v: Array | None) -> Array:
    """M⁻¹, by halves. Without u and v, it is that of −N with its own diagonal, by elimination without pivoting."""
    xp, mul, n = be.xp, be.matmul, N.shape[-1]
    if n <= _LEAF:
        return be.run(_by_pivots, None, N, u, v)
    top, bottom = slice(n // 2), slice(n // 2, None)
    upper, lower = N[..., top, bottom], N[..., bottom, top]
    if u is None or v is None:
        corner = inverse(be, N[..., top, top], None, None)
        left, rest = mul(lower, corner), (None, None)
    else:
        corner = inverse(be, N[..., top, top], u[..., top, :], v[..., top, :] + mul(upper, u[..., bottom, :]))
        left = mul(lower, corner)
        rest = u[..., bottom, :], v[..., bottom, :] + mul(left, v[..., top, :])
    last = inverse(be, N[..., bottom, bottom] + mul(left, upper), *rest)
    right = mul(mul(corner, upper), last)
    rows = [corner + mul(right, left), right], [mul(last, left), last]
    return xp.concat([xp.concat(row, axis=-1) for row in rows], axis=-2)


def _by_pivots(be: Backend, _: None, N: Array, u: Array | None, v: Array | None) -> Array:
    """Gauss-Jordan elimination in place, with v as one more column."""
    xp, n = be.xp, N.shape[-1]
    T = N if v is None else xp.concat([N, v], axis=-1)
    units = be.eye(n + 1, N.dtype)[:n, : T.shape[-1]]
    others = 1 - units
    if u is not None:
        # Row k weighs the entries after the k-th by u, and v by one.
        weights = xp.concat([u.mT, xp.ones_like(u[..., :1, :])], axis=-1) * (xp.cumulative_sum(units, axis=-1) - units)

    def eliminate(state: tuple[Any, Array]) -> tuple[Any, Array]:
        k, T = state
        row, unit, keep = T[..., k, :], units[k, :], others[k, :]
        pivot = -row[..., k] if u is None else be.row_sums(row * weights[..., k, :]) / u[..., k, 0]
        row = (row * keep + unit) / pivot[..., None]
        column = T[..., :, k] * keep[:n] + unit[:n]
        return k + 1, T * (keep[:n, None] * keep) + column[..., None] * row[..., None, :]

    return be.while_loop(lambda state: state[0] < n, eliminate, (0, T))[1][..., :n]


def differentiable_inverse(be: Backend, N: Array, u: Array, v: Array) -> Array:
    """`inverse` for a constant u, with the derivative −W dM W in place of the elimination's."""

    def rule(_: Any, changes: Any, values: Any, __: Any) -> tuple[Array]:
        (dN, dv), (W,) = changes, values
        dN = be.xp.zeros_like(W) if dN is None else off_diagonal(be, dN)
        dv = be.matmul(dN, u) if dv is None else be.matmul(dN, u) + dv
        return (be.matmul(W, be.matmul(dN, W) - dv / u * W),)

    return be.with_derivative(lambda given, u: ((inverse(be, given[0], u, given[1]),), None), rule, (N, v), u)[0][0]


class Signed(NamedTuple):
    """An equation with the signs of the paper's, if it has them: A G² − B G + C = 0 for G = `sign` · X ≥ 0."""

    A: Array
    B: Array
    C: Array
    sign: Array


def signed(be: Backend, A: Array, B: Array, C: Array) -> Signed:
    """The equation and X may each be negated, which turns a queue's blocks into the paper's form."""
    xp = be.xp
    A, B, C = (xp.real(M) if is_complex(be, M) else M for M in (A, B, C))
    one = xp.ones_like(B[..., :1, :1])
    of_B = xp.where(B[..., :1, :1] < 0, -one, one)
    total = xp.sum(A, axis=(-2, -1), keepdims=True)
    of_A = xp.where(xp.where(total == 0, xp.sum(C, axis=(-2, -1), keepdims=True), total) < 0, -one, one)
    return Signed(of_A * A, of_B * B, of_A * C, -of_A * of_B)


class Condition(NamedTuple):
    """What is wrong if any entry is `broken`, and the name and values of the array to quote."""

    claim: str
    name: str
    values: Array
    broken: Array


def holds(be: Backend, conditions: list[Condition], like: Array) -> Array:
    """For each member of the matrix `like`, whether no entry is broken."""
    xp, batch = be.xp, like.ndim - 2
    ok = be.full(tuple(like.shape[:-2]), True, xp.bool)
    for condition in conditions:
        ok = ok & ~xp.any(condition.broken, axis=tuple(range(batch, condition.broken.ndim)))
    return ok


def rounding(be: Backend, M: Array) -> float:
    """The relative rounding allowed in a sum of n terms."""
    return (8 + math.sqrt(M.shape[-2])) * epsilon(be, M)


def witness(be: Backend, M: Array, size: Array, invert: Any) -> Array:
    """A column u > 0 with M u ≥ 0 up to rounding, if M is an M-matrix. The column `size` is the size of its diagonal.

    Inverse iteration a rounding error away from M serves singular and reducible matrices too.
    """
    W = invert(M + dense(be, rounding(be, M) * size))
    u = be.xp.ones_like(size)
    for _ in range(2):
        u = be.matmul(W, size * u)
        u = u / each(be.power_of_two(be.norm_inf(u)) ** 0.5 * be.power_of_two(be.xp.min(u, axis=(-2, -1))) ** 0.5)
    return u


def margin_conditions(be: Backend, eq: Signed, u: Array) -> list[Condition]:
    """That u is a witness for B − C − A."""
    xp, size = be.xp, diagonal(be, eq.B)[..., None] * u
    v = be.matmul(eq.B, u) - times(be, eq.A, u) - times(be, eq.C, u)
    good = (u > 0) & xp.isfinite(u) & (v >= -4 * rounding(be, u) * size)
    claim = "B − C − A is not an M-matrix, as no positive u has (B − C − A) u ≥ 0"
    return [Condition(claim, "u", u[..., 0], ~good[..., 0])]


def quotient_condition(be: Backend, W: Array, C: Array) -> tuple[Array, Condition]:
    """B⁻¹ C from W = B⁻¹, and that it is nonnegative up to the rounding of each entry's own terms."""
    quotient = be.matmul(W, C)
    allowance = 4 * rounding(be, W) * be.matmul(be.xp.abs(W), be.xp.abs(C))
    return quotient, Condition("B⁻¹C is not nonnegative", "(B⁻¹C)", quotient, ~(quotient >= -allowance))
