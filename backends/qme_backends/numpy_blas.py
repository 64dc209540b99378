"""SciPy's BLAS and LAPACK, for one NumPy matrix.

BLAS is column-major. A row-major matrix is handed over as its transpose, which needs no copy, and each formula
below is transposed to match.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from .core import BLAS_PREFIXES

# SciPy's codes for the arguments `trans` and `side`.
_AS_GIVEN = 0
_TRANSPOSE = 1
_FROM_RIGHT = 1

UNTHREADED_MAX_SIZE = 40 * 40  # entries up to which BLAS uses no threads, so that NumPy's cheaper call serves

_OVERWRITE = True  # passed by position, since SciPy's wrappers are slow to parse a keyword
_GETRI_BLOCK = 64  # LAPACK's block size: with less workspace than this for each row, it takes narrower blocks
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
    if a.size == 0 or b.size == 0:
        return a @ b
    if a.dtype != b.dtype or a.dtype.char not in BLAS_PREFIXES:
        dtype = np.result_type(a, b)
        return (
            matmul(a.astype(dtype, copy=False), b.astype(dtype, copy=False)) if dtype.char in BLAS_PREFIXES else a @ b
        )
    if b.shape[1] == 1:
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
    rank_update = routine("herk" if a.dtype.kind == "c" else "syrk", a.dtype)
    upper = rank_update(1.0, a.T, c=out, lower=False, overwrite_c=True)
    return _mirror(upper.T)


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


def factor(a: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """By P a = L U. Row pivoting makes the solve indifferent to the units of the unknowns, so it is not aᵀ."""
    lu, pivots, info = routine("getrf", a.dtype)(a.copy("F"), _OVERWRITE)
    if info != 0:
        return lambda b: np.full_like(b, np.nan)
    if a.size <= UNTHREADED_MAX_SIZE:  # the calls below would cost more than their arithmetic
        getrs = routine("getrs", lu.dtype)
        return lambda b: getrs(lu, pivots, b)[0]

    # The pivots are a sequence of swaps. Applied to 0, 1, 2, ... they give the permutation.
    positions = np.arange(len(lu), dtype=float)[:, None]
    permutation = lapack.dlaswp(positions, pivots)[:, 0].astype(int)
    trsm = routine("trsm", lu.dtype)

    def solve(b: np.ndarray) -> np.ndarray:
        """xᵀ Uᵀ Lᵀ = (P b)ᵀ is solved from the right, which spares b and x a transposition each."""
        x = b.take(permutation, axis=0).T
        x = trsm(1.0, lu, x, side=_FROM_RIGHT, lower=True, trans_a=_TRANSPOSE, diag=True, overwrite_b=True)
        x = trsm(1.0, lu, x, side=_FROM_RIGHT, lower=False, trans_a=_TRANSPOSE, overwrite_b=True)
        return x.T

    return solve


def inv(a: np.ndarray) -> np.ndarray:
    lu, pivots, info = routine("getrf", a.dtype)(a.copy().T, _OVERWRITE)
    if info != 0:
        return np.full_like(a, np.nan)
    inverse, _ = routine("getri", a.dtype)(lu, pivots, _GETRI_BLOCK * len(a), _OVERWRITE)
    return inverse.T


def inverse_cholesky(a: np.ndarray) -> np.ndarray:
    """aᵀ = Uᴴ U, so that L = Uᵀ."""
    upper, info = routine("potrf", a.dtype)(a.copy().T, lower=False, overwrite_a=True)
    if info != 0:
        return np.full_like(a, np.nan)
    inverse, _ = routine("trtri", a.dtype)(upper, overwrite_c=True)
    return inverse.T
