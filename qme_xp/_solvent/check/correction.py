"""Newton's correction by doubling, on the device.

With W = A X + B and P = −W⁻¹ A, the correction solves Stein's equation D = P D X − W⁻¹ R. The roots that X leaves out
are the reciprocals of P's eigenvalues. So the series converges exactly when X is minimal.

Each correction factors W and squares P and X afresh. To keep the squares would save less than half of a sum, and take
two matrices for every doubling.
"""

import math
from functools import partial
from typing import NamedTuple

from qme_backends import Array, Backend, Solver

from ..._linalg import (
    FULL_GAIN,
    NARROWEST_GAP,
    PROBES,
    SINGLE_EPS,
    each,
    epsilon,
    guarded,
    larger,
    norm,
    norm_inf,
    power_of_two,
    probes,
    ratio,
    row_sums,
    slicing,
    smaller,
    stacked_like,
    times,
    times_right,
    to_single,
    unguarded,
)
from ..._stein import Series, sum_series
from ..problem import Equation, Norms
from ..residual import Narrowing, exact_residual, size_of_terms
from .refine import Correction, Request

_SINGULAR = 0.03  # beyond this product of eps and W's condition number, the computed W⁻¹ could be far too small
_CAUTION = 8  # the condition of `contraction` has a 4; root-mean-square norms take another factor of 2
_ROUGH_GAIN = -0.35  # the first correction of an X from single precision cannot use more of a residual's digits


class Arithmetic(NamedTuple):
    """The precisions of a correction."""

    gain: float = FULL_GAIN  # the bits that its residual has beyond the dtype's, as a share of those
    sums_in_single: bool = False  # whether Stein's equation is solved in single precision
    all_in_single: bool = False  # whether the residual is too, from slices
    all_in_double: bool = False  # whether a problem in single precision is refined in double


def newton_series(be: Backend, A: Array, W: Array, X: Array, R: Array) -> Series:
    """The solution of W D + A D X = −R."""
    inverse = -be.inv(W)
    P = times_right(be, inverse, A)
    F = be.matmul(inverse, R)
    del inverse  # the sum that follows sets the peak
    return sum_series(be, P, F, X)


def by_series(
    be: Backend, eq: Equation, X: Array, request: Request, *, arithmetic: Arithmetic, on: Narrowing
) -> Correction:
    """It is trusted under the condition of `contraction`, K ‖P‖ ‖D‖ ≪ 1, with K from the squarings."""
    xp = be.xp
    gain = _ROUGH_GAIN if request.is_first and arithmetic.all_in_single else arithmetic.gain
    R, W, roundoff = exact_residual(be, eq, X, slicing(be, X, gain, in_single=arithmetic.all_in_single), on)
    A = on.columns_of_A(be, eq.A)
    narrow_X = on.columns_of_X(be, X)
    size: Array = 1.0
    if arithmetic.sums_in_single:
        size = each(power_of_two(be, norm_inf(be, R)))  # keeps R within the range of single precision
        R, W, A, narrow_X = (to_single(be, M) for M in (R / size, W, A, narrow_X))
        W = guarded(be, W)
    eps = epsilon(be, W)

    P, F, condition, norm_Z = _divided(be, W, A, R, on)
    norm_P = norm(be, P)
    P *= each(xp.astype(request.damping, norm_P.dtype))
    if not arithmetic.sums_in_single:
        del R, W  # the sum that follows sets the peak
    series = _summed(be, P, F, narrow_X, request.active, on)
    del P, F
    if arithmetic.sums_in_single:
        series = series._replace(D=unguarded(be, series.D))

    # Root-mean-square norms stand for the 2-norms.
    root_n = math.sqrt(X.shape[-1])
    norms = Norms(*(norm(be, M) / root_n for M in eq.coefficients))
    x = norm(be, X) / root_n
    amplification = 1 + series.growth
    is_regular = condition * eps < _SINGULAR
    coarsest_eps = SINGLE_EPS if arithmetic.all_in_double else eps
    is_gap_real = -series.log_ratio > coarsest_eps * smaller(be, _CAUTION * condition, NARROWEST_GAP)
    trust_radius = 1 / (_CAUTION * amplification * larger(be, norm_P / root_n * x, 1.0))
    if arithmetic.sums_in_single:
        trust_radius = trust_radius - eps  # its rounding moves P and X as a correction does
    found = Correction(
        D=on.spread(be, series.D * size),
        rounding_floor=roundoff * amplification * norm_Z / root_n * ratio(be, size_of_terms(norms, x), x),
        trust_radius=xp.where(is_regular & is_gap_real, trust_radius, 0.0),
        log_ratio=xp.astype(xp.where(is_regular, series.log_ratio, math.nan), x.dtype),
    )
    if not arithmetic.sums_in_single:
        return found

    # R(X + D) = R + W D + A D (X + D), whose terms are small enough for single precision.
    D = series.D
    AD = times(be, A, on.rows_for_A(be, D))
    size = xp.astype(size, D.dtype)
    left_over = R + be.matmul(W, D) + be.matmul(AD, on.rows_for_X(be, narrow_X + D * size))
    shrinkage = xp.astype(ratio(be, norm(be, left_over), norm(be, R)), x.dtype)
    if gain < 0:  # what the residual has lost is not in its update
        shrinkage = shrinkage + math.inf
    return found._replace(R=on.spread(be, left_over * size), shrinkage=shrinkage)


def _divided(be: Backend, W: Array, A: Array, R: Array, on: Narrowing) -> tuple[Array, Array, Array, Array]:
    """−W⁻¹ A and −W⁻¹ R; Skeel's condition number of W, and the Frobenius norm of W⁻¹."""
    n = W.shape[-1]
    V = stacked_like(be, probes(be, W), W)
    weighted = row_sums(be, be.xp.abs(W))[..., None] * V
    solve: Solver
    if on.columns is None:
        inverse = be.inv(W)
        solve = partial(be.matmul, inverse)
        P = times_right(be, inverse, -A)
    else:
        solve = be.factor(W)
        P = solve(-A)
    widening = 1 if n <= PROBES else math.sqrt(n) / 2  # from the row sums of a product with the probes to its own
    return P, solve(-R), widening * norm_inf(be, solve(weighted)), norm(be, solve(V))


def _summed(be: Backend, P: Array, F: Array, X: Array, active: Array, on: Narrowing) -> Series:
    """D = P D X + F. Of narrow matrices only one block feeds back into the equation."""
    corner = on.rows_for_X(be, X)
    series = sum_series(be, on.rows_for_A(be, P), on.rows_for_A(be, F), corner, active, is_correction=True)
    if on.columns is None:
        return series
    return series._replace(
        D=F + be.matmul(P, be.matmul(series.D, corner)),
        growth=series.growth + norm(be, P) * norm(be, X),
    )
