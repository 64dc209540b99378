"""CuPy: cuSOLVER and cuBLAS on the array's own device, with no wait for the host.

`lu_factor` always synchronises, so it is not used. The other factorisations fail silently and can leave finite
rubbish, so each result is checked on the device, at O(n²) cost, and a failed member is turned into NaN.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import cupy
import cupyx
import numpy as np

from .generic import Array, Backend, Solver


@dataclass(frozen=True)
class CupyBackend(Backend):
    takes_host_arrays = True

    @contextmanager
    def scope(self) -> Iterator[None]:
        # Kernels run on the current device, and linalg="raise" would synchronise and fail whole stacks.
        with self.device, cupyx.errstate(linalg="ignore"), super().scope():
            yield

    def to_host(self, x: Array) -> np.ndarray:
        return x.get()

    def free_memory(self) -> float:
        with self.device:
            return self.device.mem_info[0] + cupy.get_default_memory_pool().free_bytes()

    def gram(self, a: Array) -> Array:
        if a.ndim > 2 or a.dtype.kind == "c":  # syrk neither batches nor conjugates
            return super().gram(a)
        from cupy.cublas import syrk  # importing it loads cuBLAS

        upper = syrk("T", cupy.ascontiguousarray(a), lower=False)
        return cupy.triu(upper) + cupy.triu(upper, 1).T

    def _floor_power(self, x: Array) -> Array:
        return cupy.ldexp(cupy.full_like(x, 0.5), cupy.frexp(x)[1])

    def inv(self, a: Array) -> Array:
        return self._checked(a, cupy.linalg.inv(a), self.eye(a.shape[-1], a.dtype))

    def factor(self, a: Array) -> Solver:
        return lambda b: self._checked(a, cupy.linalg.solve(a, b), b)

    def inverse_cholesky(self, a: Array) -> Array:
        from cupyx.scipy.linalg import solve_triangular  # importing it loads cuBLAS

        lower = cupy.linalg.cholesky(a)
        # A factorisation that stopped early does not reproduce the diagonal.
        diagonal = cupy.diagonal(a, axis1=-2, axis2=-1).real
        misfit = cupy.abs(cupy.sum(cupy.abs(lower) ** 2, axis=-1) - diagonal)
        pivots = cupy.diagonal(lower, axis1=-2, axis2=-1).real
        sound = cupy.all((pivots > 0) & (misfit <= _slack(a) * diagonal), axis=-1)
        identity = cupy.broadcast_to(self.eye(a.shape[-1], a.dtype), a.shape)
        return _nan_unless(sound, solve_triangular(lower, identity, lower=True))

    def _checked(self, a: Array, x: Array, b: Array) -> Array:
        """x, with NaN for the members where it does not solve a x = b along one fixed direction."""
        direction = cupy.cos(cupy.arange(x.shape[-1], dtype=a.real.dtype)).astype(a.dtype)[:, None]
        wanted = b @ direction
        misfit = self.norm_inf(a @ (x @ direction) - wanted)
        return _nan_unless(misfit <= _slack(a) * (self.norm_inf(a) * self.norm_inf(x) + self.norm_inf(wanted)), x)


def _slack(a: Array) -> float:
    return math.sqrt(np.finfo(a.dtype).eps)


def _nan_unless(sound: Array, x: Array) -> Array:
    return cupy.where(sound[..., None, None], x, x.dtype.type(math.nan))
