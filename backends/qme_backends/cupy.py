"""CuPy: cuSOLVER and cuBLAS on the array's own device, with no wait for the host.

`lu_factor` and `lu_solve` always synchronise, so cuSOLVER's LU is called directly. CuPy's other factorisations fail
silently and can leave finite rubbish, so their results are checked on the device, at O(n²) cost.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cupy
import cupyx
import numpy as np

from .core import Backend
from .device import has_subnormal_bits
from .kernels import BLAS_PREFIXES, Array, Solver

_MIN_VERSION = 14  # older arrays have no .mT
_BATCHED_MAX_ORDER = 256  # cuBLAS's batched LU is made for small matrices; above this, cuSOLVER's is the better one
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

    takes_host_arrays = True

    def __hash__(self) -> int:
        return self.device.id  # a Device has no hash

    # The core

    def factor(self, a: Array) -> Solver:
        if a.ndim > 2 and a.shape[-1] > _BATCHED_MAX_ORDER:
            solvers = [self.factor(member) for member in a]
            return lambda b: self.stack([solve(b[i]) for i, solve in enumerate(solvers)])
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

    # The device

    def flushes(self, dtype: Any) -> bool:
        return np.finfo(dtype).dtype == np.float32  # CuPy compiles its kernels with -ftz=true

    def subnormals(self, x: Array) -> Array:
        return has_subnormal_bits(x.view(f"i{x.dtype.itemsize}"), np.finfo(x.dtype))

    def wait(self, x: Array) -> None:
        self.device.synchronize()

    def describe(self) -> str:
        properties = cupy.cuda.runtime.getDeviceProperties(self.device.id)
        return f"{properties['name'].decode()} (device {self.device.id})"

    def free_memory(self) -> float:
        with self.device:
            pool = cupy.get_default_memory_pool()
            unclaimed, _total = self.device.mem_info
            free = unclaimed + pool.free_bytes()
            limit = pool.get_limit()
            if limit == 0:  # the pool has none
                return free
            return min(free, limit - pool.used_bytes())

    # Kernels

    def inv(self, a: Array) -> Array:
        n = a.shape[-1]
        if a.ndim > 2 and n > _BATCHED_MAX_ORDER:
            return self.stack([self.inv(member) for member in a])
        if a.ndim == 2 and _has_cusolver():
            solve = _factor_by_cusolver(a)
            return solve(self.eye(n, a.dtype))

        # A true inverse undoes a in any direction, up to rounding times the condition of a.
        inverse = cupy.linalg.inv(a)
        direction = self.kept(_direction, n, a.dtype)
        misfit = self.norm(a @ (inverse @ direction) - direction)
        allowed = _rubbish_level(a) * self.norm(a) * self.norm(inverse)
        return _nan_unless(misfit <= allowed, inverse)

    def inverse_cholesky(self, a: Array) -> Array:
        from cupyx.scipy.linalg import solve_triangular  # importing it loads cuBLAS

        lower = cupy.linalg.cholesky(a)

        # A factorisation that stopped early does not reproduce the diagonal.
        diagonal = cupy.diagonal(a, axis1=-2, axis2=-1).real
        reproduced = cupy.linalg.norm(lower, axis=-1) ** 2
        misfit = cupy.abs(reproduced - diagonal)
        pivots = cupy.diagonal(lower, axis1=-2, axis2=-1).real
        sound = cupy.all((pivots > 0) & (misfit <= _rubbish_level(a) * diagonal), axis=-1)

        identity = cupy.broadcast_to(self.eye(a.shape[-1], a.dtype), a.shape)
        return _nan_unless(sound, solve_triangular(lower, identity, lower=True))

    def eigh(self, a: Array) -> tuple[Array, Array]:
        if a.ndim == 2:
            return super().eigh(a)
        # CuPy would hand a stack to Jacobi's method, which suits only tiny matrices.
        pairs = [self.eigh(a[k, ...]) for k in range(a.shape[0])]
        return self.stack([values for values, _ in pairs]), self.stack([vectors for _, vectors in pairs])

    def gram(self, a: Array) -> Array:
        if a.ndim > 2 or a.dtype.kind == "c":  # syrk neither batches nor conjugates
            return super().gram(a)
        from cupy.cublas import syrk  # importing it loads cuBLAS

        upper = syrk("T", cupy.ascontiguousarray(a), lower=False)
        return cupy.triu(upper) + cupy.triu(upper, 1).T

    def norm(self, a: Array) -> Array:
        return cupy.linalg.norm(a, axis=(-2, -1))

    def stack(self, arrays: list[Array]) -> Array:
        return self._joined([array[None, ...] for array in arrays])

    def _joined(self, arrays: list[Array]) -> Array:
        if len(arrays) <= _MOST_JOINED:
            return cupy.concatenate(arrays)
        groups = [arrays[start : start + _MOST_JOINED] for start in range(0, len(arrays), _MOST_JOINED)]
        return self._joined([cupy.concatenate(group) for group in groups])

    def _floor_power(self, x: Array) -> Array:
        _, exponent = cupy.frexp(x)  # x = m 2^exponent, with ½ ≤ m < 1
        return cupy.ldexp(cupy.full_like(x, 0.5), exponent)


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


def _direction(n: int) -> np.ndarray:
    """A column with no zero and no pattern that a matrix is likely to share."""
    return np.cos(np.arange(n))[:, None]


def _rubbish_level(a: Array) -> float:
    """√ε: a relative misfit far above that of rounding, and far below that of a failed factorisation."""
    return math.sqrt(np.finfo(a.dtype).eps)


def _nan_unless(sound: Array, x: Array) -> Array:
    return cupy.where(sound[..., None, None], x, x.dtype.type(math.nan))
