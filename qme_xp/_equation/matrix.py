"""Small helpers on stacks of matrices.

A diagonal coefficient is stored as a column, of shape (..., n, 1), so that products with it cost O(n²).
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from qme_backends import Array, Backend

PROBES = 8


class Thin(NamedTuple):
    """A matrix of low rank, as the product of a tall and a wide one."""

    left: Array
    right: Array


def each(scalars: Array) -> Array:
    """One scalar for each member, shaped to broadcast against the members' matrices."""
    return scalars[..., None, None] if scalars.ndim else scalars


def plain(scalars: Array) -> Array:
    """The same scalars; for one NumPy problem a number, which is quicker and prints better than a 0-d array."""
    return scalars if scalars.ndim else scalars[()]


def is_column(M: Array) -> bool:
    return M.shape[-1] == 1


def is_complex(be: Backend, M: Array) -> bool:
    return _traits(be.xp, M.dtype)[1]


def epsilon(be: Backend, M: Array) -> float:
    return _traits(be.xp, M.dtype)[0]


@lru_cache
def _traits(xp: Any, dtype: Any) -> tuple[float, bool]:
    return float(xp.finfo(dtype).eps), xp.isdtype(dtype, "complex floating")


def is_single(be: Backend, M: Array) -> bool:
    return epsilon(be, M) > 1e-10


def real_dtype(be: Backend, M: Array) -> Any:
    return be.xp.float32 if is_single(be, M) else be.xp.float64


def to_single(be: Backend, M: Array) -> Array:
    return be.xp.astype(M, be.xp.complex64 if is_complex(be, M) else be.xp.float32)


def to_double(be: Backend, M: Array) -> Array:
    return be.xp.astype(M, be.xp.complex128 if is_complex(be, M) else be.xp.float64)


def to_complex(be: Backend, M: Array) -> Array:
    return be.xp.astype(M, be.xp.complex64 if is_single(be, M) else be.xp.complex128)


def dense(be: Backend, M: Array) -> Array:
    return M * be.eye(M.shape[-2], M.dtype) if is_column(M) else M


def times(be: Backend, M: Array | Thin, X: Array) -> Array:
    """M X for a coefficient M and a dense X."""
    if isinstance(M, Thin):
        return be.matmul(M.left, be.matmul(M.right, X))
    return M * X if is_column(M) else be.matmul(M, X)


def times_right(be: Backend, X: Array, M: Array | Thin) -> Array:
    """X M for a dense X and a coefficient M."""
    if isinstance(M, Thin):
        return be.matmul(be.matmul(X, M.left), M.right)
    return X * M.mT if is_column(M) else be.matmul(X, M)


def transposed(M: Array) -> Array:
    return M if is_column(M) else M.mT


def diagonal(be: Backend, M: Array) -> Array:
    return M[..., 0] if is_column(M) else be.xp.linalg.diagonal(M)


def scalars(be: Backend, M: Array, value: float, dtype: Any = None) -> Array:
    """`value` for each member of M, real unless a dtype is given."""
    return be.full(tuple(M.shape[:-2]), value, real_dtype(be, M) if dtype is None else dtype)


def stacked_like(be: Backend, V: Array, M: Array) -> Array:
    """The matrix V for each member of M."""
    return V if M.ndim == 2 else be.xp.broadcast_to(V, (*M.shape[:-2], *V.shape))


def ratio(be: Backend, top: Array, bottom: Array) -> Array:
    """top / bottom for two norms, with 0 / 0 = 0."""
    return top / be.select(top == 0, 1.0, bottom)


def relative(be: Backend, D: Array, X: Array) -> Array:
    """‖D‖ / ‖X‖ for matrices of any size."""
    size = each(be.power_of_two(be.norm_inf(X)))  # keeps the squares in range
    return ratio(be, be.norm(D / size), be.norm(X / size))


def larger(be: Backend, x: Array, y: Array) -> Array:
    """The larger of x and y, or NaN where x is. y may be a Python number."""
    return be.select(x < y, y, x)


def probes(be: Backend, M: Array) -> Array:
    """A few fixed columns V such that ‖N V‖ is about the Frobenius norm of any N, and for small n equal to it."""
    return be.kept(_probes, M.shape[-2], M.dtype)


def _probes(n: int) -> np.ndarray:
    if n <= PROBES:
        return np.eye(n)
    V = _gaussian(n)
    return V / np.linalg.norm(V, axis=1, keepdims=True)


def _gaussian(n: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((n, PROBES))


def noise(be: Backend, M: Array, width: int) -> Array:
    """A fixed pseudo-random matrix with the rows and dtype of M, made on the device."""
    V = be.kept(_gaussian, M.shape[-2], real_dtype(be, M))
    phase = V[:, :1] * (997 * V[:width, 1:2].mT) + 31 * V[:, 2:3]
    return be.xp.astype(phase - be.xp.round(phase), M.dtype)


def balance(be: Backend, first: Array, second: Array) -> Array:
    """The power of two s that brings the norms `first` · s and `second` / s together."""
    return be.power_of_two(second**0.5 / first**0.5)


def doubling_limit(eps: float) -> int:
    """The doublings that resolve a relative gap of 1000 eps. Rounding alone can open a smaller one."""
    return round(math.log2(-math.log(eps) / (1000 * eps)))
