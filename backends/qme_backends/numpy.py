"""NumPy: SciPy's BLAS and LAPACK for one matrix, NumPy's batched calls for a stack.

NumPy and SciPy each bundle a BLAS with its own threads, and alternating between the two is several times slower. So
every operation on one matrix that is large enough to use threads goes to SciPy.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from . import numpy_blas, numpy_stack
from .core import Backend, Solver
from .device import DeviceInfo
from .memory import free_host_memory
from .numpy_blas import UNTHREADED_MAX_SIZE
from .numpy_namespace import NAMESPACE
from .trees import Array

_INFO = DeviceInfo(
    describe=lambda: "the host",
    default_float=np.dtype(np.float64),
    has_double=True,
    reads_stall=False,
    free_memory=free_host_memory,
)


@dataclass(frozen=True)
class NumpyBackend(Backend):
    """NumPy's arrays and scalars, on the host."""

    xp: Any = NAMESPACE

    @property
    def device_info(self) -> DeviceInfo:
        return _INFO

    def matmul(self, a: Array, b: Array) -> Array:
        if a.ndim != 2 or b.ndim != 2:
            return a @ b
        if a.size <= UNTHREADED_MAX_SIZE and b.size <= UNTHREADED_MAX_SIZE:
            return a.dot(b)
        return numpy_blas.matmul(a, b)

    def lower_matmul(self, lower: Array, b: Array) -> Array:
        if b.ndim > 2:
            return super().lower_matmul(lower, b)
        return numpy_blas.lower_matmul(lower, b)

    def gram(self, a: Array) -> Array:
        if a.ndim > 2 or a.size <= UNTHREADED_MAX_SIZE:
            return self.matmul(a.conj().mT, a)
        return numpy_blas.gram(a)

    def factor(self, a: Array) -> Solver:
        if a.ndim > 2:
            return self._factor_by_inverse(a) if numpy_stack.suits(a) else super().factor(a)
        return numpy_blas.factor(a)

    def inv(self, a: Array) -> Array:
        if a.ndim > 2:
            return numpy_stack.inv(a) if numpy_stack.suits(a) else super().inv(a)
        return numpy_blas.inv(a)

    def inverse_cholesky(self, a: Array) -> Array:
        if a.ndim > 2:
            return super().inverse_cholesky(a)
        return numpy_blas.inverse_cholesky(a)

    def eigvals(self, a: Array) -> Array:
        if a.ndim > 2:
            return super().eigvals(a)
        return scipy.linalg.eigvals(a, check_finite=False)

    def to_host(self, x: Array) -> np.ndarray:
        return np.asarray(x)
