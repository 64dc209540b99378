"""NumPy: SciPy's BLAS and LAPACK for one matrix, NumPy's batched calls for a stack.

NumPy and SciPy each bundle a BLAS with its own threads, and alternating between the two is slow. So every
operation on one matrix that is large enough to use threads goes to SciPy.

BLAS is column-major. A row-major matrix is handed over as its transpose, which needs no copy, and each formula
below is transposed to match.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import blas, eigh, lapack

from .generic import Array, Backend, Solver, T
from .memory import free_host_memory

_SMALL = 64 * 64  # entries up to which a product runs on one thread, so NumPy's cheaper call serves
_LARGE = 96  # order from which subnormals can appear, and blocking pays
_TILE = 128


@cache
def _routine(name: str, dtype: np.dtype) -> Callable[..., Any]:
    full_name = {"f": "s", "d": "d", "F": "c", "D": "z"}[dtype.char] + name
    return getattr(blas, full_name, None) or getattr(lapack, full_name)


def _transposed(a: Array) -> tuple[Array, int]:
    """aᵀ as a column-major array, and the BLAS flag that says whether it has yet to be transposed."""
    return (a, 1) if a.flags.f_contiguous and not a.flags.c_contiguous else (a.T, 0)


def _workspace(a: Array) -> Array:
    """A column-major copy of aᵀ for LAPACK to overwrite, lifted off zero.

    The inverse of a banded matrix decays into subnormal numbers, on which many processors are tens of times
    slower. Subtracting a constant far below rounding from every entry stops the decay at that level, and keeps
    the signs of an M-matrix. The level's square, with room to spare, is still a normal number.
    """
    if len(a) < _LARGE:
        return a.copy().T
    level = np.finfo(a.dtype).smallest_normal ** 0.375 * np.abs(a.diagonal()).min()
    return np.subtract(a, level, order="C").T


def _mirror(a: Array) -> Array:
    """Complete a Hermitian matrix, in place, from its lower triangle. Tiles keep the transposition in cache."""
    for start in range(0, len(a), _TILE):
        block, below = slice(start, start + _TILE), slice(start + _TILE, None)
        a[block, below] = a[below, block].T.conj()
        a[block, block] = np.tril(a[block, block]) + np.tril(a[block, block], -1).T.conj()
    return a


@dataclass(frozen=True)
class NumpyBackend(Backend):
    xp: Any = np

    def default_float(self) -> Any:
        return np.dtype(np.float64)

    def has_double(self) -> bool:
        return True

    def to_host(self, x: Array) -> np.ndarray:
        return np.asarray(x)

    def free_memory(self) -> float:
        return free_host_memory()

    def matmul(self, a: Array, b: Array) -> Array:
        if (a.size <= _SMALL and b.size <= _SMALL) or a.ndim > 2 or b.ndim > 2 or a.dtype != b.dtype:
            return a @ b
        (first, flip_first), (second, flip_second) = _transposed(b), _transposed(a)
        out = np.empty((a.shape[0], b.shape[1]), a.dtype).T
        return _routine("gemm", a.dtype)(1.0, first, second, 0.0, out, flip_first, flip_second, overwrite_c=True).T

    def lower_matmul(self, lower: Array, b: Array) -> Array:
        if b.size <= _SMALL or b.ndim > 2:
            return self.matmul(lower, b)
        return _routine("trmm", b.dtype)(1.0, lower.T, b.T, side=1, lower=False).T

    def gram(self, a: Array) -> Array:
        if a.size <= _SMALL or a.ndim > 2:
            return super().gram(a)
        rank_update = _routine("herk" if a.dtype.kind == "c" else "syrk", a.dtype)
        out = np.empty((a.shape[1], a.shape[1]), a.dtype).T
        return _mirror(rank_update(1.0, a.T, c=out, lower=False, overwrite_c=True).T)

    def norm(self, a: Array) -> Array:
        if a.ndim > 2:
            return np.sqrt(np.einsum("...ij,...ij->...", a.conj(), a).real)
        flat = a.ravel("K")
        if a.size <= _SMALL:
            return np.vdot(flat, flat).real ** 0.5
        flat = flat.view(flat.real.dtype)
        return flat.dtype.type(_routine("dot", flat.dtype)(flat, flat) ** 0.5)

    def norm_inf(self, a: Array) -> Array:
        return np.abs(a).sum(axis=-1).max(axis=-1)

    def power_of_two(self, x: Array) -> Array:
        if x.ndim:
            return super().power_of_two(x)
        return x.dtype.type(math.ldexp(0.5, math.frexp(x)[1]) if 0 < x < math.inf else 1)

    def _floor_power(self, x: Array) -> Array:
        return np.ldexp(x.dtype.type(0.5), np.frexp(x)[1])

    def inv(self, a: Array) -> Array:
        if a.ndim > 2:
            return super().inv(a)
        lu, pivots, singular = _routine("getrf", a.dtype)(_workspace(a), True)
        if singular:
            return np.full_like(a, np.nan)
        return _routine("getri", a.dtype)(lu, pivots, 64 * len(a), True)[0].T

    def factor(self, a: Array) -> Solver:
        if a.ndim > 2:
            return super().factor(a)
        # Row pivoting makes the solve indifferent to the units of the unknowns, so it is `a` that is factored.
        lu, pivots, singular = _routine("getrf", a.dtype)(_workspace(a.T), True)
        if singular:
            return lambda b: np.full_like(b, np.nan)
        return lambda b: np.ascontiguousarray(_routine("getrs", a.dtype)(lu, pivots, b)[0])

    def inverse_cholesky(self, a: Array) -> Array:
        if a.ndim > 2:
            return super().inverse_cholesky(a)
        upper, indefinite = _routine("potrf", a.dtype)(_workspace(a), lower=False, overwrite_a=True)
        if indefinite:
            return np.full_like(a, np.nan)
        return _routine("trtri", a.dtype)(upper, lower=False, overwrite_c=True)[0].T

    def eigh(self, a: Array) -> tuple[Array, Array]:
        return eigh(a, driver="evd", check_finite=False)

    def if_needed(self, needed: Array, work: Callable[[], T], otherwise: Callable[[], T]) -> T:
        return work() if self.any(needed) else otherwise()
