"""CuPy: cuSOLVER and cuBLAS on the array's own device, with no wait for the host.

`lu_factor` and `lu_solve` always synchronise, so cuSOLVER's LU is called directly. CuPy's other factorisations fail
silently and can leave finite rubbish, so their results are checked on the device, at O(n²) cost.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import cupy
import cupyx
import numpy as np

from . import cupy_hermitian
from .core import BLAS_PREFIXES, SMALL_ORDER, Backend, Solver
from .device import DeviceInfo, has_subnormal_bits
from .standard import adapted
from .trees import Array

_MIN_VERSION = 14  # older arrays have no .mT
_MAX_ORDER = math.isqrt(2**31 - 1)  # CuPy binds only the factorisations that count entries in 32 bits
_MOST_JOINED = 8  # to join more arrays at once, CuPy uploads a table of their addresses
_NOT_TRANSPOSED = 0  # CUBLAS_OP_N


def _require_version() -> None:
    version = getattr(cupy, "__version__", str(_MIN_VERSION))
    major, _, _ = version.partition(".")
    if int(major) < _MIN_VERSION:
        raise ImportError(f"CuPy {_MIN_VERSION} or later is needed, and {version} is installed")


_require_version()


@dataclass(frozen=True)
class CupyBackend(Backend):
    """CuPy's arrays on one GPU."""

    def __hash__(self) -> int:
        return self.device.id  # a Device has no hash

    @property
    def device_info(self) -> DeviceInfo:
        return DeviceInfo(
            describe=self._describe,
            default_float=np.dtype(np.float64),
            has_double=True,
            takes_host_arrays=True,
            location=self.device,
            check_shape=_check_shape,
            flushes_single=True,  # CuPy compiles its kernels with -ftz=true
            subnormals=lambda x: has_subnormal_bits(x.view(f"i{x.dtype.itemsize}"), np.finfo(x.dtype)),
            free_memory=self._free_memory,
            is_out_of_memory=_is_out_of_memory,
        )

    def _describe(self) -> str:
        properties = cupy.cuda.runtime.getDeviceProperties(self.device.id)
        return f"{properties['name'].decode()} (device {self.device.id})"

    def _free_memory(self) -> float:
        """Only the default pool is known to draw on the device's free memory. Of another, only the limit is known."""
        with self.device:
            pool = getattr(cupy.cuda.get_allocator(), "__self__", None)
            if not isinstance(pool, cupy.cuda.MemoryPool):
                return math.inf
            limit = pool.get_limit()
            allowed = math.inf if limit == 0 else limit - pool.used_bytes()
            if pool is not cupy.get_default_memory_pool():
                return allowed
            unclaimed, _total = self.device.mem_info
            return min(allowed, unclaimed + pool.free_bytes())

    def factor(self, a: Array) -> Solver:
        if _has_large_members(a):
            solvers = [self.factor(member) for member in a]
            return lambda b: _stack([solve(b[i]) for i, solve in enumerate(solvers)])
        if a.ndim == 2 and _has_cusolver():
            return _factor_by_cusolver(a)
        return self._factor_by_inverse(a)

    @contextmanager
    def scope(self) -> Iterator[None]:
        # Kernels run on the current device, and linalg="raise" would synchronise and fail whole stacks.
        with self.device, cupyx.errstate(linalg="ignore"), super().scope():
            yield

    def to_host(self, x: Array) -> np.ndarray:
        return x.get()

    def inv(self, a: Array) -> Array:
        n = a.shape[-1]
        if _has_large_members(a):
            return _stack([self.inv(member) for member in a])
        if a.ndim == 2 and _has_cusolver():
            solve = _factor_by_cusolver(a)
            return solve(cupy.eye(n, dtype=a.dtype))

        # A true inverse undoes a in any direction, up to rounding times the condition of a.
        inverse = cupy.linalg.inv(a)
        direction = _direction(self.device.id, n, a.dtype)
        defect = self.xp.linalg.matrix_norm(a @ (inverse @ direction) - direction)
        allowed = _failure_level(a) * self.xp.linalg.matrix_norm(a) * self.xp.linalg.matrix_norm(inverse)
        return _nan_unless(defect <= allowed, inverse)

    def inverse_cholesky(self, a: Array) -> Array:
        from cupyx.scipy.linalg import solve_triangular  # importing it loads cuBLAS

        if _has_large_members(a):
            return _stack([self.inverse_cholesky(member) for member in a])
        lower = cupy.linalg.cholesky(a)

        # A factorisation that stopped early does not reproduce the diagonal.
        diagonal = cupy.diagonal(a, axis1=-2, axis2=-1).real
        reproduced = cupy.linalg.norm(lower, axis=-1) ** 2
        defect = cupy.abs(reproduced - diagonal)
        pivots = cupy.diagonal(lower, axis1=-2, axis2=-1).real
        sound = cupy.all((pivots > 0) & (defect <= _failure_level(a) * diagonal), axis=-1)

        if a.shape[-1] > SMALL_ORDER:
            cupy_hermitian.invert_lower(lower)
            return _nan_unless(sound, lower)
        identity = cupy.broadcast_to(cupy.eye(a.shape[-1], dtype=a.dtype), a.shape)
        return _nan_unless(sound, solve_triangular(lower, identity, lower=True))

    def lower_matmul(self, lower: Array, b: Array) -> Array:
        if lower.shape[-1] <= SMALL_ORDER:
            return super().lower_matmul(lower, b)
        return cupy_hermitian.lower_matmul(lower, b)

    def gram(self, a: Array) -> Array:
        if _has_large_members(a):
            return _stack([self.gram(member) for member in a])
        takes_many_calls = a.ndim > 2 or a.dtype.kind == "c"  # syrk neither batches nor conjugates
        if takes_many_calls and a.shape[-1] <= SMALL_ORDER:
            return super().gram(a)
        return cupy_hermitian.gram(a)

    def eigvals(self, a: Array) -> Array:
        """cuSOLVER takes one matrix at a time, so a stack of small ones goes to the host."""
        if (a.ndim == 2 or _has_large_members(a)) and _has_eigvals():
            with suppress(np.linalg.LinAlgError), cupyx.errstate(linalg="raise"):
                return cupy.linalg.eigvals(a)
        return super().eigvals(a)


def _has_large_members(a: Array) -> bool:
    """Whether it is a stack that is better taken one member at a time."""
    return a.ndim > 2 and a.shape[-1] > SMALL_ORDER


def _check_shape(n: int, batch: tuple[int, ...]) -> None:
    if n > _MAX_ORDER:
        raise ValueError(
            f"n = {n} is too large for CuPy: its cuSOLVER routines take 32-bit sizes, which end at n = {_MAX_ORDER}. "
            "Use NumPy, or JAX with mesh="
        )


def _is_out_of_memory(error: Exception) -> bool:
    """Without a pool, the error is the CUDA runtime's or that of the allocator's library."""
    return isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and "out of memory" in str(error))


@cache
def _has_eigvals() -> bool:
    """cuSOLVER has them from 11.7.1, and ROCm has none. Each lack has an error of its own."""
    try:
        cupy.linalg.eigvals(cupy.eye(2))
    except Exception:
        return False
    return True


@cache
def namespace(xp: Any) -> Any:
    """CuPy's, with joins that upload nothing and an `eigh` that suits a stack of any order."""
    return adapted(xp, concat=_concat, stack=_stack, linalg=adapted(xp.linalg, eigh=_eigh))


def _concat(arrays: list[Array], axis: int | None = 0) -> Array:
    if len(arrays) <= _MOST_JOINED:
        return cupy.concatenate(arrays, axis=axis)
    groups = [arrays[start : start + _MOST_JOINED] for start in range(0, len(arrays), _MOST_JOINED)]
    return _concat([cupy.concatenate(group, axis=axis) for group in groups], axis)


def _stack(arrays: list[Array], axis: int = 0) -> Array:
    return _concat([cupy.expand_dims(array, axis) for array in arrays], axis)


def _eigh(a: Array) -> tuple[Array, Array]:
    """CuPy would hand a stack to Jacobi's method, which suits only tiny matrices."""
    if a.ndim == 2:
        return cupy.linalg.eigh(a)
    pairs = [_eigh(a[k, ...]) for k in range(a.shape[0])]
    return _stack([values for values, _ in pairs]), _stack([vectors for _, vectors in pairs])


def _has_cusolver() -> bool:
    """Whether the bindings are where they have been. CuPy does not document them, so it may move them."""
    try:
        from cupy_backends.cuda.libs import cusolver  # noqa: F401
    except ImportError:
        return False
    return True


def _factor_by_cusolver(a: Array) -> Solver:
    """The solver of one matrix. The bindings take no keywords, and follow LAPACK's order of arguments."""
    from cupy_backends.cuda.libs import cusolver

    prefix = BLAS_PREFIXES[a.dtype.char]
    getrf = getattr(cusolver, f"{prefix}getrf")
    getrs = getattr(cusolver, f"{prefix}getrs")
    workspace_size = getattr(cusolver, f"{prefix}getrf_bufferSize")
    handle = cupy.cuda.device.get_cusolver_handle()

    n = a.shape[0]
    lu = a.astype(a.dtype, order="F", copy=True)
    integers = cupy.empty(n + 1, dtype=np.int32)  # one allocation serves both
    pivots = integers[:n]
    info = integers[n:]
    workspace = cupy.empty(workspace_size(handle, n, n, lu.data.ptr, n), dtype=a.dtype)
    getrf(handle, n, n, lu.data.ptr, n, workspace.data.ptr, pivots.data.ptr, info.data.ptr)

    def solve(b: Array) -> Array:
        # A zero pivot needs no test: the triangular solve divides by it, so the result is not finite.
        x = b.astype(a.dtype, order="F", copy=True)
        getrs(handle, _NOT_TRANSPOSED, n, x.shape[1], lu.data.ptr, n, pivots.data.ptr, x.data.ptr, n, info.data.ptr)
        return x

    return solve


@lru_cache(maxsize=16)
def _direction(device: int, n: int, dtype: np.dtype) -> Array:
    """A column with no zero and no pattern that a matrix is likely to share. It is sent to each device once."""
    with cupy.cuda.Device(device):
        return cupy.asarray(np.cos(np.arange(n))[:, None], dtype)


def _failure_level(a: Array) -> float:
    """√ε: a relative defect far above that of rounding, and far below that of a failed factorisation."""
    return math.sqrt(np.finfo(a.dtype).eps)


def _nan_unless(sound: Array, x: Array) -> Array:
    return cupy.where(sound[..., None, None], x, x.dtype.type(math.nan))
