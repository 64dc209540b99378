"""CuPy: cuSOLVER and cuBLAS on the array's own device, with no wait for the host.

`lu_factor` and `lu_solve` always synchronise, so cuSOLVER's LU is called directly. CuPy's other factorisations fail
silently and can leave finite rubbish, so their results are checked on the device, at O(n²) cost.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import cupy
import cupyx
import numpy as np

from .core import Backend
from .kernels import Array, Solver

_SMALL = 256  # the order up to which cuBLAS's batched LU is the better one
_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}

if int(getattr(cupy, "__version__", "14").partition(".")[0]) < 14:
    raise ImportError(f"CuPy 14 or later is needed, and {cupy.__version__} is installed")


@dataclass(frozen=True)
class CupyBackend(Backend):
    takes_host_arrays = True

    def __hash__(self) -> int:
        return self.device.id  # a Device has no hash

    @contextmanager
    def scope(self) -> Iterator[None]:
        # Kernels run on the current device, and linalg="raise" would synchronise and fail whole stacks.
        with self.device, cupyx.errstate(linalg="ignore"), super().scope():
            yield

    def to_host(self, x: Array) -> np.ndarray:
        return x.get()

    def wait(self, x: Array) -> None:
        self.device.synchronize()

    def describe(self) -> str:
        return f"{cupy.cuda.runtime.getDeviceProperties(self.device.id)['name'].decode()} (device {self.device.id})"

    def free_memory(self) -> float:
        with self.device:
            pool = cupy.get_default_memory_pool()
            free, limit = self.device.mem_info[0] + pool.free_bytes(), pool.get_limit()
            return min(free, limit - pool.used_bytes()) if limit else free

    def factor(self, a: Array) -> Solver:
        if a.ndim > 2 and a.shape[-1] > _SMALL:
            members = [self.factor(member) for member in a]
            return lambda b: cupy.stack([solve(b[i]) for i, solve in enumerate(members)])
        return (_lu(a) if a.ndim == 2 else None) or self._factor_by_inverse(a)

    def inv(self, a: Array) -> Array:
        if a.ndim > 2 and a.shape[-1] > _SMALL:
            return cupy.stack([self.inv(member) for member in a])
        if a.ndim == 2 and (solve := _lu(a)):
            return solve(self.eye(a.shape[-1], a.dtype))
        inverse, direction = cupy.linalg.inv(a), self.kept(_direction, a.shape[-1], a.dtype)
        misfit = self.norm(a @ (inverse @ direction) - direction)
        return _nan_unless(misfit <= _slack(a) * self.norm(a) * self.norm(inverse), inverse)

    def inverse_cholesky(self, a: Array) -> Array:
        from cupyx.scipy.linalg import solve_triangular  # importing it loads cuBLAS

        lower = cupy.linalg.cholesky(a)
        # A factorisation that stopped early does not reproduce the diagonal.
        diagonal = cupy.diagonal(a, axis1=-2, axis2=-1).real
        misfit = cupy.abs(cupy.linalg.norm(lower, axis=-1) ** 2 - diagonal)
        pivots = cupy.diagonal(lower, axis1=-2, axis2=-1).real
        sound = cupy.all((pivots > 0) & (misfit <= _slack(a) * diagonal), axis=-1)
        identity = cupy.broadcast_to(self.eye(a.shape[-1], a.dtype), a.shape)
        return _nan_unless(sound, solve_triangular(lower, identity, lower=True))

    def gram(self, a: Array) -> Array:
        if a.ndim > 2 or a.dtype.kind == "c":  # syrk neither batches nor conjugates
            return super().gram(a)
        from cupy.cublas import syrk  # importing it loads cuBLAS

        upper = syrk("T", cupy.ascontiguousarray(a), lower=False)
        return cupy.triu(upper) + cupy.triu(upper, 1).T

    def norm(self, a: Array) -> Array:
        return cupy.linalg.norm(a, axis=(-2, -1))

    def _floor_power(self, x: Array) -> Array:
        return cupy.ldexp(cupy.full_like(x, 0.5), cupy.frexp(x)[1])


def _lu(a: Array) -> Solver | None:
    """The solver of one matrix by cuSOLVER; None if CuPy has moved these bindings, which it does not document."""
    try:
        from cupy_backends.cuda.libs import cusolver
    except ImportError:
        return None
    getrf, size, getrs = (getattr(cusolver, _PREFIXES[a.dtype.char] + name) for name in _ROUTINES)
    n, handle, lu = a.shape[0], cupy.cuda.device.get_cusolver_handle(), a.astype(a.dtype, order="F", copy=True)
    integers = cupy.empty(n + 1, dtype=np.int32)
    pivots, info = integers[:n], integers[n:]
    workspace = cupy.empty(size(handle, n, n, lu.data.ptr, n), dtype=a.dtype)
    getrf(handle, n, n, lu.data.ptr, n, workspace.data.ptr, pivots.data.ptr, info.data.ptr)

    def solve(b: Array) -> Array:
        # A zero pivot needs no test: the triangular solve divides by it, so the result is not finite.
        x = b.astype(a.dtype, order="F", copy=True)
        getrs(handle, 0, n, x.shape[1], lu.data.ptr, n, pivots.data.ptr, x.data.ptr, n, info.data.ptr)
        return x

    return solve


_ROUTINES = ("getrf", "getrf_bufferSize", "getrs")


def _direction(n: int) -> np.ndarray:
    return np.cos(np.arange(n))[:, None]


def _slack(a: Array) -> float:
    return math.sqrt(np.finfo(a.dtype).eps)


def _nan_unless(sound: Array, x: Array) -> Array:
    return cupy.where(sound[..., None, None], x, x.dtype.type(math.nan))
