"""NumPy: SciPy's BLAS and LAPACK for one matrix, NumPy's batched calls for a stack.

NumPy and SciPy each bundle a BLAS with its own threads, and alternating between the two is slow. So every
operation on one matrix that is large enough to use threads goes to SciPy.

On a small matrix a Python call costs as much as the arithmetic, so those paths are written out in place.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import eigh, eigvals, qr

from . import numpy_blas, numpy_stack
from .blas_threads import ONE_THREAD, SCIPY_THREADS_ONLY
from .core import Backend
from .kernels import Array, Solver
from .memory import free_host_memory, teach_the_allocator
from .numpy_blas import routine

_ONE_THREAD_MAX_SIZE = 64 * 64  # entries up to which a product runs on one thread, so NumPy's cheaper call serves
_LARGE_MIN_ORDER = 96  # from here subnormals can appear, and moving data costs more than making calls
_THREADS_MIN_ORDER = 256  # below it a second thread gains little, and loses much beside another busy process
_LONGEST = 2**30  # SciPy's BLAS takes 32-bit lengths, and answers a longer vector with zero
_GETRI_BLOCK = 64  # LAPACK's block size: with less workspace than this for each row, it takes narrower blocks
_SMALLEST_NORMAL = {np.dtype(real).itemsize: np.finfo(real).smallest_normal for real in (np.float32, np.float64)}
_OVERWRITE = True  # passed by position, since SciPy's wrappers are slow to parse a keyword

# NumPy starts its inner loop anew for each row, so a reduction along many short rows is quicker transposed.
_MANY_ROWS_MIN_SIZE = 512
_SHORT_ROW_MAX_LENGTH = 32

# Two levels, relative to the matrix, as powers of the smallest normal number.
_LIFT_EXPONENT = 0.375  # the level's square, with room to spare, is still a normal number
_UNLIFT_EXPONENT = 0.22  # far above the lift, and below the rounding of single precision too

teach_the_allocator()


@cache
def _shared_eye(n: int, dtype: Any) -> Array:
    return np.broadcast_to(np.eye(n, dtype=dtype), (n, n))  # read-only


@dataclass(frozen=True)
class NumpyBackend(Backend):
    """NumPy's arrays and scalars, on the host."""

    xp: Any = np

    # The core

    def factor(self, a: Array) -> Solver:
        if a.ndim > 2:
            return self._factor_by_inverse(a) if numpy_stack.suits(a) else super().factor(a)
        # Row pivoting makes the solve indifferent to the units of the unknowns, so a is factored rather than aᵀ.
        lu, pivots, info = routine("getrf", a.dtype)(a.copy("F"), _OVERWRITE)
        if info != 0:
            return lambda b: np.full_like(b, np.nan)

        def solve(b: Array) -> Array:
            if len(a) >= _LARGE_MIN_ORDER:
                return numpy_blas.lu_solve(lu, pivots, b)
            x, _ = routine("getrs", a.dtype)(lu, pivots, b)
            return np.ascontiguousarray(x)

        return solve

    def to_host(self, x: Array) -> np.ndarray:
        return np.asarray(x)

    # Pacing: reading a flag is free.

    def perhaps(self, flags: Array) -> Array:
        return flags if flags.ndim == 0 else flags.any()

    def read(self, flags: Any) -> Any:
        return flags

    def burst(self) -> int:
        return 1

    # The device

    def eye(self, n: int, dtype: Any) -> Array:
        return _shared_eye(n, dtype) if n < _LARGE_MIN_ORDER else super().eye(n, dtype)

    def full(self, shape: tuple[int, ...], value: complex, dtype: Any) -> Array:
        if shape == ():
            return np.dtype(dtype).type(value)  # a scalar, for the reason given in `select`
        return np.full(shape, value, dtype)

    def default_float(self) -> Any:
        return np.dtype(np.float64)

    def has_double(self) -> bool:
        return True

    def threads_for(self, n: int) -> AbstractContextManager[Any]:
        return ONE_THREAD if n < _THREADS_MIN_ORDER else super().threads_for(n)

    @contextmanager
    def direct_scope(self, n: int) -> Iterator[None]:
        """`scope`, for work on one problem of order n that calls NumPy and SciPy directly, and so by turns.

        The threads go to SciPy, which has the factorisations. `matmul` gives them to a large product too.
        """
        with self.scope(), SCIPY_THREADS_ONLY, self.threads_for(n):
            yield

    def free_memory(self) -> float:
        return free_host_memory()

    # Products

    def matmul(self, a: Array, b: Array) -> Array:
        if a.size <= _ONE_THREAD_MAX_SIZE and b.size <= _ONE_THREAD_MAX_SIZE and a.ndim == b.ndim == 2:
            return a.dot(b)
        if a.ndim > 2 or b.ndim > 2 or a.dtype != b.dtype:
            return a @ b
        return numpy_blas.matmul(a, b)

    def lower_matmul(self, lower: Array, b: Array) -> Array:
        if b.size <= _ONE_THREAD_MAX_SIZE or b.ndim > 2:
            return self.matmul(lower, b)
        return numpy_blas.lower_matmul(lower, b)

    def adjoint(self, a: Array) -> Array:
        return a.conj().mT if a.dtype.kind == "c" else a.mT

    def gram(self, a: Array) -> Array:
        if a.size <= _ONE_THREAD_MAX_SIZE or a.ndim > 2:
            return super().gram(a)
        return numpy_blas.gram(a)

    # Reductions. Those along many short rows are slow, so stacks avoid them.

    def norm(self, a: Array) -> Array:
        if a.ndim > 2:
            reals = np.ascontiguousarray(a).view(a.real.dtype) if a.dtype.kind == "c" else a
            return np.sqrt(np.einsum("...ij,...ij->...", reals, reals))

        entries = a.ravel("K")
        if a.size <= _ONE_THREAD_MAX_SIZE:
            if entries.dtype.kind == "f":
                return entries.dot(entries) ** 0.5
            return np.vdot(entries, entries).real ** 0.5

        reals = entries.view(entries.real.dtype)
        dot = routine("dot", reals.dtype)
        pieces = [reals[start : start + _LONGEST] for start in range(0, len(reals), _LONGEST)]
        square = sum(dot(piece, piece) for piece in pieces)
        return reals.dtype.type(square**0.5)

    def row_sums(self, a: Array) -> Array:
        return np.add.reduce(a, -1) if a.ndim == 2 else np.einsum("...j->...", a)

    def largest(self, v: Array) -> Array:
        if v.size < _MANY_ROWS_MIN_SIZE or v.shape[-1] > _SHORT_ROW_MAX_LENGTH:
            return np.maximum.reduce(v, -1)
        columns = np.ascontiguousarray(np.moveaxis(v, -1, 0))
        return np.maximum.reduce(columns)

    def any(self, flags: Array) -> Array:
        return flags if flags.ndim == 0 else flags.any()

    # Small arrays

    def select(self, condition: Array, x: Array, y: Array) -> Array:
        if condition.ndim > 0:
            return np.where(condition, x, y)
        # Arithmetic on NumPy's scalars is ten times quicker than on the 0-d arrays that `where` returns.
        if condition:
            return x if hasattr(x, "dtype") else y.dtype.type(x)
        return y if hasattr(y, "dtype") else x.dtype.type(y)

    def stack(self, arrays: list[Array]) -> Array:
        return np.array(arrays)

    def power_of_two(self, x: Array) -> Array:
        if x.ndim > 0:
            return super().power_of_two(x)
        if not _SMALLEST_NORMAL[x.itemsize] <= x < math.inf:
            return x.dtype.type(1)
        _, exponent = math.frexp(x)
        return x.dtype.type(math.ldexp(0.5, exponent))

    def _floor_power(self, x: Array) -> Array:
        _, exponent = np.frexp(x)  # x = m 2^exponent, with ½ ≤ m < 1
        return np.ldexp(x.dtype.type(0.5), exponent)

    # Factorisations. LAPACK is column-major, so it is given aᵀ, and its result is transposed back.

    def inv(self, a: Array) -> Array:
        if a.ndim > 2:
            return numpy_stack.inv(a) if numpy_stack.suits(a) else super().inv(a)
        lu, pivots, info = routine("getrf", a.dtype)(a.copy().T, _OVERWRITE)
        if info != 0:
            return np.full_like(a, np.nan)
        workspace = _GETRI_BLOCK * len(a)
        inverse, _ = routine("getri", a.dtype)(lu, pivots, workspace, _OVERWRITE)
        return inverse.T

    def inverse_cholesky(self, a: Array) -> Array:
        if a.ndim > 2:
            return super().inverse_cholesky(a)
        return numpy_blas.invert_upper_cholesky(a.copy().T).T

    def qr(self, a: Array) -> tuple[Array, Array]:
        if a.ndim > 2:
            return super().qr(a)
        return qr(a, mode="economic", check_finite=False)

    def eigh(self, a: Array) -> tuple[Array, Array]:
        if a.ndim > 2:
            return super().eigh(a)
        # The quicker driver's workspace of 2 n² words must fit a 32-bit length.
        driver = "evd" if 2 * a.size < _LONGEST else "evr"
        return eigh(a, driver=driver, check_finite=False)

    def eigvals(self, a: Array) -> Array:
        if a.ndim > 2:
            return super().eigvals(a)
        return eigvals(a, check_finite=False)

    # The inverse of a banded matrix decays into subnormal numbers, on which many processors are tens of times
    # slower. Taking a constant from every entry stops the decay at that level, and keeps the signs of an M-matrix.

    def lift(self, a: Array) -> Array:
        if a.ndim > 2 or len(a) < _LARGE_MIN_ORDER:
            return a
        level = np.finfo(a.dtype).smallest_normal ** _LIFT_EXPONENT
        return a - level * np.abs(a.diagonal()).min()

    def unlift(self, a: Array) -> Array:
        if a.ndim > 2 or len(a) < _LARGE_MIN_ORDER:
            return a
        level = np.finfo(a.dtype).smallest_normal ** _UNLIFT_EXPONENT
        sizes = np.abs(a)
        negligible = sizes < level * sizes.max()
        del sizes  # or the peak would hold it beside the result
        return np.where(negligible, 0, a)
