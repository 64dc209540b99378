"""Newton's correction by doubling, on the device.

With W = A X + B and P = −W⁻¹ A, the correction solves Stein's equation D = P D X − W⁻¹ R. The roots that X leaves out
are the reciprocals of P's eigenvalues. So the series converges exactly when X is minimal.
"""

import math
from typing import NamedTuple

from qme_backends import Array, Backend

from ..._linalg import epsilon, larger, norm, norm_inf, probes, ratio, row_sums, stacked_like, times_right
from ..._stein import Series, sum_series
from ..problem import Equation, Norms
from ..residual import exact_residual, narrow_residual, narrowed, residual_matrix, size_of_terms
from ..structure import Columns
from .refine import Correction

_SINGULAR = 0.03  # beyond this product of eps and W's condition number, the computed W⁻¹ could be far too small
_CAUTION = 8  # the condition of `contraction` has a 4; root-mean-square norms take another factor of 2


def newton_series(be: Backend, A: Array, W: Array, X: Array, R: Array, active: Array | None = None) -> Series:
    """The solution of W D + A D X = −R, for the `active` members."""
    inverse = -be.inv(W)
    P = times_right(be, inverse, A)
    F = be.matmul(inverse, R)
    del inverse  # the sum that follows sets the peak
    return sum_series(be, P, F, X, active)


class _Solved(NamedTuple):
    series: Series
    roundoff: float  # of the residual
    condition: Array  # Skeel's, of W
    inverse_norm: Array  # of W⁻¹, in the Frobenius norm
    norm_P: Array


def by_series(
    be: Backend, eq: Equation, X: Array, active: Array, *, gain: float, columns: Columns | None
) -> Correction:
    """It is trusted under the condition of `contraction`, K ‖P‖ ‖D‖ ≪ 1, with K from the squarings."""
    solved = _in_full(be, eq, X, active, gain) if columns is None else _on_columns(be, eq, X, active, gain, columns)
    series = solved.series

    # Root-mean-square norms stand for the 2-norms.
    root_n = math.sqrt(X.shape[-1])
    norms = Norms(*(norm(be, M) / root_n for M in eq.coefficients))
    x = norm(be, X) / root_n
    z = solved.inverse_norm / root_n
    p = solved.norm_P / root_n

    amplification = 1 + series.growth
    is_regular = solved.condition * epsilon(be, X) < _SINGULAR
    return Correction(
        D=series.D,
        rounding_floor=solved.roundoff * amplification * z * ratio(be, size_of_terms(norms, x), x),
        trust_radius=be.xp.where(is_regular, 1 / (_CAUTION * amplification * larger(be, p * x, 1.0)), 0.0),
        log_ratio=be.xp.where(is_regular, series.log_ratio, math.nan),
    )


def residual_on(be: Backend, eq: Equation, X: Array, columns: Columns | None) -> Array:
    """The residual, by thin products if X has only those columns. Then C is known to have no others."""
    if columns is None:
        return residual_matrix(be, eq, X)
    mul = be.matmul
    narrow = narrowed(be, eq, X, columns)
    R = mul(narrow.A, mul(narrow.leading, narrow.corner)) + mul(eq.B, narrow.X) + narrow.C
    return columns.of_X.spread(be, R)


def _in_full(be: Backend, eq: Equation, X: Array, active: Array, gain: float) -> _Solved:
    xp = be.xp
    R, W, roundoff = exact_residual(be, eq, X, gain)
    inverse = -be.inv(W)
    condition = norm_inf(be, be.matmul(xp.abs(inverse), row_sums(be, xp.abs(W))[..., None]))
    inverse_norm = norm(be, inverse)
    P = times_right(be, inverse, eq.A)
    F = be.matmul(inverse, R)
    del R, W, inverse  # the sum that follows sets the peak
    return _Solved(sum_series(be, P, F, X, active), roundoff, condition, inverse_norm, norm(be, P))


def _on_columns(be: Backend, eq: Equation, X: Array, active: Array, gain: float, columns: Columns) -> _Solved:
    """Only the block of D in the rows `of_A` and the columns `of_X` feeds back into the equation."""
    xp = be.xp
    mul = be.matmul
    of_A = columns.of_A.on(be)
    narrow = narrowed(be, eq, X, columns)
    corner = narrow.corner
    R, AX, roundoff = narrow_residual(be, eq.B, narrow, gain)
    W = eq.B + columns.of_X.spread(be, AX)
    solve = be.factor(W)
    P = solve(-narrow.A)
    F = solve(-R)

    block = sum_series(be, xp.take(P, of_A, axis=-2), xp.take(F, of_A, axis=-2), corner, active)
    series = block._replace(
        D=columns.of_X.spread(be, F + mul(P, mul(block.D, corner))),
        growth=block.growth + norm(be, P) * norm(be, X),
    )
    V = stacked_like(be, probes(be, X), X)
    ZV = solve(V)
    weighted = row_sums(be, xp.abs(W))[..., None] * V
    condition = math.sqrt(X.shape[-1]) * norm_inf(be, solve(weighted))
    return _Solved(series, roundoff, condition, norm(be, ZV), norm(be, P))
