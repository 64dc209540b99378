"""M-matrices: their inverses with no subtraction, and the one test of whether a matrix is one.

With no subtraction every entry keeps its relative accuracy (Grassmann, Taksar and Heyman, 1985). For that M is given
by a triplet: N ≥ 0, the negated off-diagonal part, and columns u > 0 and v = M u ≥ 0. The diagonal follows as
(v + N u) / u, and each Schur complement has a triplet made of sums and products alone. Whatever N holds on its
diagonal is ignored.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from .. import _crossovers as crossovers
from .arrays import eye, norm_inf, power_of_two
from .conditions import Condition
from .control import compiled
from .dtypes import epsilon
from .matrix import dense, diagonal, off_diagonal, stacked_like
from .scalars import each


class _Balance(NamedTuple):
    """The columns u and v = M u of a triplet."""

    u: Array
    v: Array


def triplet_inverse(be: Backend, N: Array, u: Array, v: Array) -> Array:
    """M⁻¹ for the triplet (N, u, v)."""
    return _by_halves(be, N, _Balance(u, v))


def unpivoted_inverse(be: Backend, M: Array) -> Array:
    """M⁻¹ where no triplet is known. Only the pivots are found by subtraction, so zeros and signs are kept."""
    return _by_halves(be, -M, None)


def differentiable_inverse(be: Backend, N: Array, u: Array, v: Array) -> Array:
    """`triplet_inverse` for a constant u, with the derivative −W dM W in place of the elimination's."""

    def invert(inputs: Sequence[Array], u: Array) -> tuple[tuple[Array], Array]:
        N, v = inputs
        return (triplet_inverse(be, N, u, v),), u

    def rule(inputs: Any, changes: Sequence[Array | None], values: tuple[Array], u: Array) -> tuple[Array]:
        dN, dv = changes
        (W,) = values
        W = be.xp.where(be.xp.isfinite(W), W, 0.0)  # a singular member's NaN is only for those who ask for it
        dN = be.xp.zeros_like(W) if dN is None else off_diagonal(be, dN)
        outflow = be.matmul(dN, u) if dv is None else be.matmul(dN, u) + dv
        return (be.matmul(W, be.matmul(dN, W) - outflow / u * W),)

    (W,), _ = be.with_derivative(invert, rule, (N, v), u)
    return W


def _by_halves(be: Backend, N: Array, balance: _Balance | None) -> Array:
    """Block elimination. Without a `balance`, the pivots come from N's own diagonal."""
    xp = be.xp
    mul = be.matmul
    n = N.shape[-1]
    if n <= crossovers.ELIMINATION_BLOCK:
        return _by_pivots(be, N, balance)
    top = slice(n // 2)
    bottom = slice(n // 2, None)
    upper = N[..., top, bottom]
    lower = N[..., bottom, top]

    top_balance = bottom_balance = None
    if balance is not None:
        u, v = balance
        top_balance = _Balance(u[..., top, :], v[..., top, :] + mul(upper, u[..., bottom, :]))
    corner = _by_halves(be, N[..., top, top], top_balance)
    left = mul(lower, corner)
    if balance is not None:
        bottom_balance = _Balance(u[..., bottom, :], v[..., bottom, :] + mul(left, v[..., top, :]))
    last = _by_halves(be, N[..., bottom, bottom] + mul(left, upper), bottom_balance)
    right = mul(mul(corner, upper), last)

    top_rows = xp.concat([corner + mul(right, left), right], axis=-1)
    bottom_rows = xp.concat([mul(last, left), last], axis=-1)
    return xp.concat([top_rows, bottom_rows], axis=-2)


class _Elimination(NamedTuple):
    k: Any  # a Python number, unless traced
    table: Array


@compiled
def _by_pivots(be: Backend, N: Array, balance: _Balance | None) -> Array:
    """Gauss-Jordan elimination on [N, I]. With a `balance` it is on [N diag(u), v, I], whose pivots are row sums."""
    xp = be.xp
    n = N.shape[-1]
    identity = eye(be, n, N.dtype)
    left = [N] if balance is None else [N * balance.u.mT, balance.v]
    table = xp.concat([*left, stacked_like(be, identity, N)], axis=-1)
    units = eye(be, table.shape[-1], N.dtype)[:n, :]
    after = xp.cumulative_sum(units, axis=-1) - units
    others = 1 - identity

    def eliminate(state: _Elimination) -> _Elimination:
        k, table = state
        row = table[..., k, :] * after[k, :]
        pivot = -table[..., k, k] if balance is None else xp.sum(row[..., : n + 1], axis=-1)
        column = table[..., :, k] * others[k, :] / pivot[..., None]
        table += column[..., None] * row[..., None, :]
        return _Elimination(k + 1, table)

    table = be.while_loop(lambda state: state.k < n, eliminate, _Elimination(0, table)).table
    if balance is None:
        return table[..., n:] / -diagonal(be, table[..., :n])[..., None]
    return table[..., n + 1 :] / table[..., n : n + 1] * balance.u


def sum_rounding(be: Backend, M: Array) -> float:
    """The relative rounding allowed in a sum over a row of M."""
    return (8 + math.sqrt(M.shape[-2])) * epsilon(be, M)


def witness(be: Backend, M: Array, shift: Array, invert: Callable[[Array], Array]) -> Array:
    """A column u > 0 with M u ≥ 0 up to rounding, if M is an M-matrix. The column `shift` is the rounding of its rows.

    Two steps of inverse iteration, that far away from M, serve singular and reducible matrices too.
    """
    W = invert(M + dense(be, shift))
    u = be.xp.ones_like(shift)
    weights = shift / sum_rounding(be, M)
    for _ in range(2):
        u = be.matmul(W, weights * u)
        largest = power_of_two(be, norm_inf(be, u))
        least = power_of_two(be, be.xp.min(u, axis=(-2, -1)))
        u = u / each(largest**0.5 * least**0.5)  # keeps both ends in range
    return u


def sign_condition(be: Backend, claim: str, name: str, M: Array, noise: Array | float = 0.0) -> Condition:
    """The first half of being an M-matrix: no entry off the diagonal is positive beyond `noise`."""
    outside = eye(be, M.shape[-1], M.dtype) == 0
    return Condition(claim, name, M, outside & (noise < M))


def witness_condition(be: Backend, claim: str, name: str, u: Array, image: Array, least: Array | float) -> Condition:
    """The second half: the column u is positive, and its `image` M u is at least `least`.

    With a positive `least` that shows a nonsingular M-matrix, and with a negative one an M-matrix up to rounding.
    """
    good = (u > 0) & be.xp.isfinite(u) & (image >= least)
    return Condition(claim, name, u[..., 0], ~good[..., 0])
