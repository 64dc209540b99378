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
from scipy.linalg import blas, eigh, lapack, qr

from . import numpy_stack
from .core import Backend
from .kernels import Array, Solver
from .memory import free_host_memory

_SMALL = 64 * 64  # entries up to which a product runs on one thread, so NumPy's cheaper call serves
_LARGE = 96  # order from which subnormals can appear, and blocking pays
_RECURSIVE = 256
_TILE = 128
_LONGEST = 2**30  # SciPy's BLAS takes 32-bit lengths, and answers a longer vector with zero
_ABOVE = ~np.tri(_TILE, dtype=bool)


@cache
def _routine(name: str, dtype: np.dtype) -> Callable[..., Any]:
    full_name = {"f": "s", "d": "d", "F": "c", "D": "z"}[dtype.char] + name
    return getattr(blas, full_name, None) or getattr(lapack, full_name)


@cache
def _small_eye(n: int, dtype: Any) -> Array:
    return np.broadcast_to(np.eye(n, dtype=dtype), (n, n))  # read-only


def _transposed(a: Array) -> tuple[Array, int]:
    """aᵀ as a column-major array, and the BLAS flag that says whether it has yet to be transposed."""
    return (a, 1) if a.flags.f_contiguous and not a.flags.c_contiguous else (a.T, 0)


def _mirror(a: Array) -> Array:
    """Complete a Hermitian matrix, in place, from its lower triangle. Tiles keep the transposition in cache."""
    for start in range(0, len(a), _TILE):
        block, below = slice(start, start + _TILE), slice(start + _TILE, None)
        a[block, below] = a[below, block].T.conj()
        tile = a[block, block]
        np.copyto(tile, tile.T.conj(), where=_ABOVE[: len(tile), : len(tile)])
    return a


def _inverse_cholesky(a: Array) -> Array:
    """U⁻¹ for a column-major a = Uᴴ U, in place. Halving gives most of the work to the faster products."""
    if len(a) <= _RECURSIVE:
        upper, indefinite = _routine("potrf", a.dtype)(a, lower=False, overwrite_a=True)
        return np.full_like(a, np.nan) if indefinite else _routine("trtri", a.dtype)(upper, overwrite_c=True)[0]
    trmm, half = _routine("trmm", a.dtype), len(a) // 2
    top = _inverse_cholesky(a[:half, :half])
    corner = trmm(1.0, top, a[:half, half:], trans_a=2)
    bottom = _inverse_cholesky(_rank_update(a.dtype)(-1.0, corner, 1.0, a[half:, half:], trans=2))
    corner = trmm(1.0, bottom, trmm(-1.0, top, corner, overwrite_b=True), side=1, overwrite_b=True)
    a[:half, :half], a[:half, half:], a[half:, :half], a[half:, half:] = top, corner, 0, bottom
    return a


def _rank_update(dtype: np.dtype) -> Callable[..., Any]:
    return _routine("herk" if dtype.kind == "c" else "syrk", dtype)


@dataclass(frozen=True)
class NumpyBackend(Backend):
    xp: Any = np

    def eye(self, n: int, dtype: Any) -> Array:
        return _small_eye(n, dtype) if n < _LARGE else super().eye(n, dtype)

    def full(self, shape: tuple[int, ...], value: complex, dtype: Any) -> Array:
        return np.full(shape, value, dtype) if shape else np.dtype(dtype).type(value)

    def default_float(self) -> Any:
        return np.dtype(np.float64)

    def has_double(self) -> bool:
        return True

    def to_host(self, x: Array) -> np.ndarray:
        return np.asarray(x)

    def free_memory(self) -> float:
        return free_host_memory()

    def matmul(self, a: Array, b: Array) -> Array:
        if a.size <= _SMALL and b.size <= _SMALL and b.ndim == 2 == a.ndim:
            return a.dot(b)
        if a.ndim > 2 or b.ndim > 2 or a.dtype != b.dtype:
            return a @ b
        (first, flip_first), (second, flip_second) = _transposed(b), _transposed(a)
        out = np.empty((a.shape[0], b.shape[1]), a.dtype).T
        return _routine("gemm", a.dtype)(1.0, first, second, 0.0, out, flip_first, flip_second, overwrite_c=True).T

    def lower_matmul(self, lower: Array, b: Array) -> Array:
        if b.size <= _SMALL or b.ndim > 2:
            return self.matmul(lower, b)
        return _routine("trmm", b.dtype)(1.0, lower.T, b.T, side=1, lower=False).T

    def adjoint(self, a: Array) -> Array:
        return a.conj().mT if a.dtype.kind == "c" else a.mT

    def stack(self, arrays: list[Array]) -> Array:
        return np.array(arrays)

    def any(self, flags: Array) -> Array:
        return flags.any() if flags.ndim else flags

    def gram(self, a: Array) -> Array:
        if a.size <= _SMALL or a.ndim > 2:
            return super().gram(a)
        out = np.empty((a.shape[1], a.shape[1]), a.dtype).T
        return _mirror(_rank_update(a.dtype)(1.0, a.T, c=out, lower=False, overwrite_c=True).T)

    def norm(self, a: Array) -> Array:
        if a.ndim > 2:
            parts = np.ascontiguousarray(a).view(a.real.dtype) if a.dtype.kind == "c" else a
            return np.sqrt(np.einsum("...ij,...ij->...", parts, parts))
        flat = a.ravel("K")
        if a.size <= _SMALL:
            return (flat.dot(flat) if flat.dtype.kind == "f" else np.vdot(flat, flat).real) ** 0.5
        flat = flat.view(flat.real.dtype)
        pieces = (flat[start : start + _LONGEST] for start in range(0, len(flat), _LONGEST))
        return flat.dtype.type(sum(_routine("dot", flat.dtype)(piece, piece) for piece in pieces) ** 0.5)

    # Reductions along many short rows are slow, so stacks avoid them.

    def row_sums(self, a: Array) -> Array:
        return np.add.reduce(a, -1) if a.ndim == 2 else np.einsum("...j->...", a)

    def largest(self, v: Array) -> Array:
        if v.size < 512 or v.shape[-1] > 32:
            return np.maximum.reduce(v, -1)
        return np.maximum.reduce(np.ascontiguousarray(np.moveaxis(v, -1, 0)))

    def power_of_two(self, x: Array) -> Array:
        if x.ndim:
            return super().power_of_two(x)
        return x.dtype.type(math.ldexp(0.5, math.frexp(x)[1]) if 0 < x < math.inf else 1)

    def _floor_power(self, x: Array) -> Array:
        return np.ldexp(x.dtype.type(0.5), np.frexp(x)[1])

    def inv(self, a: Array) -> Array:
        if a.ndim > 2:
            return numpy_stack.inv(a) if numpy_stack.suits(a) else super().inv(a)
        lu, pivots, singular = _routine("getrf", a.dtype)(a.copy().T, True)
        if singular:
            return np.full_like(a, np.nan)
        return _routine("getri", a.dtype)(lu, pivots, 64 * len(a), True)[0].T

    def factor(self, a: Array) -> Solver:
        if a.ndim > 2:
            return self._factor_by_inverse(a) if numpy_stack.suits(a) else super().factor(a)
        # Row pivoting makes the solve indifferent to the units of the unknowns, so it is `a` that is factored.
        lu, pivots, singular = _routine("getrf", a.dtype)(a.copy("F"), True)
        if singular:
            return lambda b: np.full_like(b, np.nan)

        def solve(b: Array) -> Array:
            if len(a) < _LARGE:
                return np.ascontiguousarray(_routine("getrs", a.dtype)(lu, pivots, b)[0])
            # Solving from the right spares b and x a transposition each.
            trsm, rows = _routine("trsm", a.dtype), lapack.dlaswp(np.arange(float(len(a)))[:, None], pivots)
            x = trsm(1.0, lu, b[rows[:, 0].astype(int)].T, side=1, lower=True, trans_a=1, diag=True, overwrite_b=True)
            return trsm(1.0, lu, x, side=1, lower=False, trans_a=1, overwrite_b=True).T

        return solve

    def inverse_cholesky(self, a: Array) -> Array:
        if a.ndim > 2:
            return super().inverse_cholesky(a)
        return _inverse_cholesky(a.copy().T).T

    def qr(self, a: Array) -> tuple[Array, Array]:
        return super().qr(a) if a.ndim > 2 else qr(a, mode="economic", check_finite=False)

    def lift(self, a: Array) -> Array:
        # The inverse of a banded matrix decays into subnormal numbers, on which many processors are tens of times
        # slower. Taking a constant from every entry stops the decay at that level, and keeps the signs of an
        # M-matrix. The level's square, with room to spare, is still a normal number.
        if a.ndim > 2 or len(a) < _LARGE:
            return a
        return a - np.finfo(a.dtype).smallest_normal ** 0.375 * np.abs(a.diagonal()).min()

    def unlift(self, a: Array) -> Array:
        if a.ndim > 2 or len(a) < _LARGE:
            return a
        sizes = np.abs(a)
        sizes = sizes < np.finfo(a.dtype).smallest_normal ** 0.22 * sizes.max()
        return np.where(sizes, 0, a)

    def eigh(self, a: Array) -> tuple[Array, Array]:
        # The quicker driver's workspace of 2 n² words must fit a 32-bit length.
        return eigh(a, driver="evd" if a.size < _LONGEST // 2 else "evr", check_finite=False)

    def select(self, condition: Array, x: Array, y: Array) -> Array:
        # Arithmetic on NumPy's scalars is ten times quicker than on the 0-d arrays that `where` returns.
        if condition.ndim:
            return np.where(condition, x, y)
        chosen, other = (x, y) if condition else (y, x)
        return chosen if hasattr(chosen, "dtype") else other.dtype.type(chosen)

    def burst(self) -> int:
        return 1

    def perhaps(self, flags: Array) -> Array:
        return flags.any() if flags.ndim else flags
