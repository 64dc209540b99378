"""SciPy's BLAS and LAPACK, for one large NumPy matrix.

BLAS is column-major. A row-major matrix is handed over as its transpose, which needs no copy, and each formula
below is transposed to match.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from .kernels import BLAS_PREFIXES

# SciPy's codes for the arguments `trans` and `side`.
_AS_GIVEN = 0
_TRANSPOSE = 1
_ADJOINT = 2
_FROM_RIGHT = 1

_UNSPLIT_MAX_ORDER = 256  # above it, halving a Cholesky factorisation gives most of the work to the faster products
_TILE = 128  # the order of a block that stays in cache while it is transposed
_ABOVE_DIAGONAL = ~np.tri(_TILE, dtype=bool)


@cache
def routine(name: str, dtype: np.dtype) -> Callable[..., Any]:
    """The routine of BLAS or LAPACK for a dtype, by its name without the prefix."""
    full_name = BLAS_PREFIXES[dtype.char] + name
    library = blas if hasattr(blas, full_name) else lapack
    return getattr(library, full_name)


def matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a b = (bᵀ aᵀ)ᵀ."""
    if b.shape[1] == 1 and a.size > 0:
        return _times_vector(a, b[:, 0])[:, None]
    left, trans_left = _transposed(b)
    right, trans_right = _transposed(a)
    out = np.empty((a.shape[0], b.shape[1]), a.dtype).T
    gemm = routine("gemm", a.dtype)
    return gemm(1.0, left, right, beta=0.0, c=out, trans_a=trans_left, trans_b=trans_right, overwrite_c=True).T


def _times_vector(a: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The routine for matrices would first copy all of a into panels."""
    stored, trans = _transposed(a.T)
    return routine("gemv", a.dtype)(1.0, stored, v, trans=trans)


def _transposed(a: np.ndarray) -> tuple[np.ndarray, int]:
    """A column-major array, and the `trans` with which BLAS reads it as aᵀ."""
    if a.flags.f_contiguous and not a.flags.c_contiguous:
        return a, _TRANSPOSE
    return a.T, _AS_GIVEN


def lower_matmul(lower: np.ndarray, b: np.ndarray) -> np.ndarray:
    """L b = (bᵀ Lᵀ)ᵀ."""
    trmm = routine("trmm", b.dtype)
    return trmm(1.0, lower.T, b.T, side=_FROM_RIGHT, lower=False).T


def gram(a: np.ndarray) -> np.ndarray:
    """aᴴ a, of which BLAS computes one triangle."""
    out = np.empty((a.shape[1], a.shape[1]), a.dtype).T
    upper = _rank_update(a.dtype)(1.0, a.T, c=out, lower=False, overwrite_c=True)
    return _mirror(upper.T)


def _rank_update(dtype: np.dtype) -> Callable[..., Any]:
    """The routine for α a aᴴ + β c."""
    return routine("herk" if dtype.kind == "c" else "syrk", dtype)


def _mirror(a: np.ndarray) -> np.ndarray:
    """Complete a Hermitian matrix, in place, from its lower triangle."""
    for start in range(0, len(a), _TILE):
        block = slice(start, start + _TILE)
        below = slice(start + _TILE, None)
        a[block, below] = a[below, block].T.conj()
        tile = a[block, block]
        order = len(tile)
        np.copyto(tile, tile.T.conj(), where=_ABOVE_DIAGONAL[:order, :order])
    return a


def lu_solve(lu: np.ndarray, pivots: np.ndarray, b: np.ndarray) -> np.ndarray:
    """x with a x = b, from the factors P a = L U of `getrf`.

    Solving xᵀ Uᵀ Lᵀ = (P b)ᵀ from the right spares b and x a transposition each.
    """
    # The pivots are a sequence of swaps. Applied to 0, 1, 2, ... they give the permutation.
    positions = np.arange(len(lu), dtype=float)[:, None]
    permutation = lapack.dlaswp(positions, pivots)[:, 0].astype(int)
    trsm = routine("trsm", lu.dtype)
    x = b[permutation].T
    x = trsm(1.0, lu, x, side=_FROM_RIGHT, lower=True, trans_a=_TRANSPOSE, diag=True, overwrite_b=True)
    x = trsm(1.0, lu, x, side=_FROM_RIGHT, lower=False, trans_a=_TRANSPOSE, overwrite_b=True)
    return x.T


def invert_upper_cholesky(a: np.ndarray) -> np.ndarray:
    """U⁻¹ for a column-major a = Uᴴ U, which is overwritten. It holds NaN if a is not definite."""
    if len(a) <= _UNSPLIT_MAX_ORDER:
        upper, info = routine("potrf", a.dtype)(a, lower=False, overwrite_a=True)
        if info != 0:
            return np.full_like(a, np.nan)
        inverse, _ = routine("trtri", a.dtype)(upper, overwrite_c=True)
        return inverse

    trmm = routine("trmm", a.dtype)
    top = slice(len(a) // 2)
    bottom = slice(len(a) // 2, None)

    # U₁₂ = U₁₁⁻ᴴ a₁₂, and U₂₂ is the factor of the Schur complement a₂₂ − U₁₂ᴴ U₁₂.
    top_inverse = invert_upper_cholesky(a[top, top])
    corner = trmm(1.0, top_inverse, a[top, bottom], trans_a=_ADJOINT)
    complement = _rank_update(a.dtype)(-1.0, corner, beta=1.0, c=a[bottom, bottom], trans=_ADJOINT)
    bottom_inverse = invert_upper_cholesky(complement)

    # The corner of the inverse is −U₁₁⁻¹ U₁₂ U₂₂⁻¹.
    corner = trmm(-1.0, top_inverse, corner, overwrite_b=True)
    corner = trmm(1.0, bottom_inverse, corner, side=_FROM_RIGHT, overwrite_b=True)

    a[top, top] = top_inverse
    a[top, bottom] = corner
    a[bottom, top] = 0
    a[bottom, bottom] = bottom_inverse
    return a
