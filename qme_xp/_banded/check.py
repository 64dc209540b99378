"""The check of a banded X as a whole, on the host, by the argument in `contraction`.

Windows say nothing of what happens between them: a ring that goes one way, a slow growth and a change of units all
pass there. Here X and P = −W⁻¹ A act on the whole. If W is diagonally dominant, the sums of its rows give every size.
Otherwise it is factored as a band, and the powers are taken on probes.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from qme_backends import HOST, Array

from .._batch import RESIDUAL_ROUNDING, ROUNDING, Demand, Status, grant, memory
from .._linalg import (
    PROBES,
    BandedLU,
    Implicit,
    Sparse,
    as_operator,
    bandwidth,
    dense_block,
    epsilon,
    host_probes,
    norm,
    product,
    ratio,
    sparse_row_sums,
    spectral_norm,
)
from .._solvent import (
    Norms,
    Residual,
    Sizes,
    Stop,
    Verdict,
    accepts,
    by_products,
    geometric_series,
    radius,
    size_of_terms,
)
from .band import Band
from .scaling import ScaledBand

_ROWS = 128  # of one dense block: enough for a fast product, and not much wider than the band
_SCHATTEN_ROUNDS = 2  # which overstate a 2-norm by n^(1/8) at most, or six at n = 10⁶
_FEWEST_POWERS = 64  # that are tried at any size
_POWER_BUDGET = 4e9  # multiply-adds that further powers may take: a few seconds
_MOST_POWERS = 4096  # beyond these the calls cost more than that
_TAIL_SHARE = 0.25  # of the acceptable error, for the terms that a correction leaves out


class _Block(NamedTuple):
    """A few rows of X, W = A X + B and R = W X + C, as dense blocks."""

    rows: slice
    columns_of_W: slice
    columns_of_R: slice
    X: np.ndarray
    W: np.ndarray
    R: np.ndarray


class _RowSums(NamedTuple):
    """Over the moduli of each row's entries."""

    X: np.ndarray
    R: np.ndarray
    dominance: np.ndarray  # W's diagonal entry less the others


class _Operators(NamedTuple):
    X: Implicit
    P: Implicit  # its sign changes no norm, so it is left out
    Z: Implicit  # W⁻¹, up to the rounding of its factors


def check_band(demand: Demand, given: Band, scaled: ScaledBand, X: Sparse, steps: int) -> Verdict:
    """X is in scaled units, and may be more precise than `given`. The verdict has it in that one's units and dtype."""
    with HOST.scope():
        sums = _row_sums(scaled.band, X)
        result = scaled.to_given(X).astype(given.B.dtype, copy=False)
        # Scaling the rows alone changes no digit of the residual.
        given_sums = sums._replace(R=np.ldexp(sums.R, scaled.levels)) if result is X else _row_sums(given, result)
        residual = Residual(_normalised(given, given_sums), _normalised(scaled.band, sums))

        error: np.floating = np.float64(math.inf)
        failure = Status.INACCURATE
        if residual.is_small(demand, ROUNDING):
            # X is zero if C is, and only then.
            tiniest = float(np.finfo(result.dtype).smallest_subnormal) if given.C.count_nonzero() > 0 else 0.0
            size = max(_frobenius(result), tiniest)
            error = _error(demand, scaled, X, sums, size, may_underflow=tiniest > 0)
            failure = Status.INACCURATE if error < math.inf else Status.NOT_MINIMAL
            error = error + ratio(HOST, np.float64(tiniest), np.float64(size)) * math.sqrt(
                X.nnz
            )  # in leaving the units
        if result.dtype != X.dtype:
            error = error + demand.eps
        status = grant(HOST, accepts(demand, residual, error, ROUNDING), failure)
    return _verdict(result, status, residual.given, error, steps)


def refuse_band(given: Band, X: Sparse, status: Status, steps: int) -> Verdict:
    """For an X, in the caller's units, that its method could not finish."""
    with HOST.scope():
        return _verdict(X, np.int32(status), _normalised(given, _row_sums(given, X)), np.float64(math.inf), steps)


def _verdict(X: Sparse, status: Array, residual: Array, error: Array, steps: int) -> Verdict:
    unknown = np.float64(math.nan)
    return Verdict(X, status, residual, error, unknown, np.full(2, unknown), np.int32(Stop.SETTLED), np.int32(steps))


def _error(
    demand: Demand, scaled: ScaledBand, X: Sparse, sums: _RowSums, size: float, *, may_underflow: bool
) -> np.floating:
    """The relative error in the caller's units, where X has the norm `size`; infinite unless X is shown minimal."""
    band = scaled.band
    exponents = np.zeros(1, int) if scaled.exponents is None else scaled.exponents
    hidden = _hidden_by_underflow(band, X, sums) if may_underflow else 0.0

    def in_callers_norm(sizes: Sizes) -> np.floating:
        sizes = sizes._replace(norm_R=np.float64(sizes.norm_R) + hidden)
        # Those units can magnify an entry by their spread, and no row or column of D is longer than the radius.
        distance = np.ldexp(np.float64(radius(HOST, sizes)), np.ptp(exponents))
        return ratio(HOST, math.sqrt(band.order) * distance, np.float64(size))

    error = in_callers_norm(_by_dominance(band, sums))
    if error <= demand.acceptable_error:
        return error
    operators, norm_of_R = _factored(band, X)
    sizes = _by_powers(band, X, operators, norm_of_R)
    error = min(error, in_callers_norm(sizes))
    if demand.acceptable_error < error < math.inf:
        unseen = in_callers_norm(sizes._replace(norm_R=0.0))
        error = min(error, _by_correction(demand, scaled, X, operators, size, bound=error) + unseen)
    return error


def _hidden_by_underflow(band: Band, X: Sparse, sums: _RowSums) -> float:
    """Of a row of the scaled residual. Each scaled coefficient and each product may lose the least number there is."""
    terms = 2 * (band.bandwidth + 2 * bandwidth(X)) + 1
    growth = 1 + float(sums.X.max())
    return float(np.finfo(X.dtype).smallest_subnormal) * terms**2 * growth * growth


def _by_dominance(band: Band, sums: _RowSums) -> Sizes:
    """In the ∞-norm. No row of W⁻¹ M sums to more than the largest of M's row sums over W's dominance."""
    rounding = RESIDUAL_ROUNDING * epsilon(HOST, sums.X)
    norms = _norms(band)
    x = sums.X.max()
    reciprocals = np.where(sums.dominance > 0, 1 / sums.dominance, math.inf)
    z = reciprocals.max()
    p = (sparse_row_sums(abs(band.A)) * reciprocals).max()
    return Sizes(
        K=geometric_series(HOST, p, x),
        norm_Z=z,
        norm_R=sums.R.max() + rounding * size_of_terms(norms, x),
        delta=z * rounding * (norms.a * x + norms.b),
        norm_P=p,
    )


def _by_powers(band: Band, X: Sparse, operators: _Operators, norm_of_R: float) -> Sizes:
    """In the 2-norm, which is at most the root of the product of the largest row sum and the largest column sum."""
    V = host_probes(band.order).astype(X.dtype)
    x = _spectral_bound(X)
    p = spectral_norm(HOST, operators.P, V, _SCHATTEN_ROUNDS)
    series = geometric_series(HOST, p, x)
    if series == math.inf:
        most = _most_powers(X)
        series, _ = by_products(
            HOST, operators.P, operators.X, V, V, np.True_, budget=most, patience=most, ceiling=p * x
        )
    norms = Norms(*map(_spectral_bound, band.coefficients))
    WV = band.A @ (X @ V) + band.B @ V
    return Sizes(
        K=series,
        norm_Z=spectral_norm(HOST, operators.Z, V, _SCHATTEN_ROUNDS),
        norm_R=norm_of_R + RESIDUAL_ROUNDING * epsilon(HOST, V) * size_of_terms(norms, x),
        delta=norm(HOST, operators.Z.times(WV) - V),
        norm_P=p,
    )


def _by_correction(
    demand: Demand, scaled: ScaledBand, X: Sparse, operators: _Operators, size: float, bound: np.floating
) -> np.floating:
    """The error of an X that is known to be minimal, from Newton's correction Σ Pʲ Z R Xʲ on the caller's probes.

    The terms from the m-th on add up to no more than ‖Pᵐ‖ ‖Xᵐ‖ times the `bound` on all of them.
    """
    A, B, C = scaled.band.coefficients
    V = host_probes(scaled.band.order).astype(X.dtype)
    units = np.ones((1, 1))
    if scaled.exponents is not None:
        middle = (scaled.exponents.max() + scaled.exponents.min()) // 2
        units = np.ldexp(1.0, scaled.exponents - middle)[:, None]

    # Each power of X is divided by its growth, and each power of P multiplied by it.
    columns = (V / units).astype(X.dtype)
    left = right = V
    residuals: list[np.ndarray] = []
    growths: list[float] = []
    tail = bound
    while not tail <= _TAIL_SHARE * demand.acceptable_error:
        if len(residuals) == _most_powers(X) or not memory.fits(HOST, (len(residuals) + 1) * V.nbytes):
            return bound
        image = X @ columns
        residuals.append(A @ (X @ image) + B @ image + C @ columns)
        right = X @ right
        growth = float(norm(HOST, right))
        growths.append(growth)
        if growth == 0:
            tail = np.float64(0)
            break
        columns = image / growth
        right = right / growth
        left = operators.P.times(left) * growth
        tail = bound * norm(HOST, left)

    correction = np.zeros_like(V)
    for residual, growth in zip(reversed(residuals), reversed(growths), strict=True):
        correction = operators.Z.times(residual - growth * (A @ correction))
    found = 2 * norm(HOST, units * correction) / size  # the factor is that of the bound's radius
    return found + tail if found < math.inf else bound


def _most_powers(X: Sparse) -> int:
    return int(np.clip(_POWER_BUDGET / (PROBES * max(X.nnz, 1)), _FEWEST_POWERS, _MOST_POWERS))


def _blocks(band: Band, X: Sparse) -> Iterator[_Block]:
    n = band.order
    width = bandwidth(X)
    for first in range(0, n, _ROWS):
        rows = slice(first, min(first + _ROWS, n))
        of_A = _widened(rows, band.bandwidth, n)
        of_W = _widened(of_A, width, n)
        of_R = _widened(of_W, width, n)
        part = dense_block(X, of_W, of_R)
        W = HOST.matmul(dense_block(band.A, rows, of_A), part[_within(of_A, of_W), _within(of_W, of_R)])
        W += dense_block(band.B, rows, of_W)
        R = HOST.matmul(W, part) + dense_block(band.C, rows, of_R)
        yield _Block(rows, of_W, of_R, part[_within(rows, of_W)], W, R)


def _widened(indices: slice, margin: int, n: int) -> slice:
    return slice(max(indices.start - margin, 0), min(indices.stop + margin, n))


def _within(inner: slice, outer: slice) -> slice:
    return slice(inner.start - outer.start, inner.stop - outer.start)


def _row_sums(band: Band, X: Sparse) -> _RowSums:
    sums = _RowSums(*np.empty((3, band.order), np.finfo(X.dtype).dtype))
    for block in _blocks(band, X):
        sizes_of_W = np.abs(block.W)
        pivots = sizes_of_W[:, _within(block.rows, block.columns_of_W)].diagonal()
        sums.X[block.rows] = np.abs(block.X).sum(axis=1)
        sums.R[block.rows] = np.abs(block.R).sum(axis=1)
        sums.dominance[block.rows] = 2 * pivots - sizes_of_W.sum(axis=1)
    return sums


def _factored(band: Band, X: Sparse) -> tuple[_Operators, float]:
    """The operators, and a bound on the 2-norm of R from the same pass over the rows."""
    n = band.order
    width_of_W = min(band.bandwidth + bandwidth(X), n - 1)
    needed = (3 * width_of_W + 1) * n * X.dtype.itemsize
    memory.require_bytes(HOST, needed, f"verifying the sparse solvent at n = {n}", "Loosen tol, or use float32")
    W = BandedLU(n, width_of_W, X.dtype)
    largest_row = 0.0
    column_sums = np.zeros(n)
    for block in _blocks(band, X):
        W.set_rows(block.rows, block.columns_of_W, block.W)
        sizes = np.abs(block.R)
        largest_row = max(largest_row, sizes.sum(axis=1).max())
        column_sums[block.columns_of_R] += sizes.sum(axis=0)
    Z = W.inverse()
    operators = _Operators(X=as_operator(X), P=product(Z, as_operator(band.A)), Z=Z)
    return operators, math.sqrt(largest_row) * math.sqrt(column_sums.max())


def _norms(band: Band) -> Norms:
    return Norms(*(sparse_row_sums(abs(M)).max() for M in band.coefficients))


def _normalised(band: Band, sums: _RowSums) -> np.floating:
    return ratio(HOST, sums.R.max(), size_of_terms(_norms(band), sums.X.max()))


def _spectral_bound(M: Sparse) -> np.floating:
    sizes = abs(M)
    return np.sqrt(sizes.sum(axis=0).max()) * np.sqrt(sizes.sum(axis=1).max())


def _frobenius(M: Sparse) -> float:
    """By BLAS, which guards against overflow, in blocks that its lengths can count."""
    blocks = np.array_split(M.data, 1 + M.nnz // 2**30)
    return math.hypot(*(scipy.linalg.norm(block, check_finite=False) for block in blocks))
