"""Small helpers on stacks of matrices.

A diagonal coefficient is stored as a column, of shape (..., n, 1), so that products with it cost O(n²).
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from qme_backends import Array, Backend


def each(scalars: Array) -> Array:
    """One scalar for each member, shaped to broadcast against the members' matrices."""
    return scalars[..., None, None] if scalars.ndim else scalars


def plain(scalars: Array) -> Array:
    """The same scalars; for one NumPy problem a number, which is quicker and prints better than a 0-d array."""
    return scalars if scalars.ndim else scalars[()]


def is_column(M: Array) -> bool:
    return M.shape[-1] == 1


def is_complex(be: Backend, M: Array) -> bool:
    return be.xp.isdtype(M.dtype, "complex floating")


def dense(be: Backend, M: Array) -> Array:
    return M * be.eye(M.shape[-2], M.dtype) if is_column(M) else M


def times(be: Backend, M: Array, X: Array) -> Array:
    """M X for a coefficient M and a dense X."""
    return M * X if is_column(M) else be.matmul(M, X)


def times_right(be: Backend, X: Array, M: Array) -> Array:
    """X M for a dense X and a coefficient M."""
    return X * M.mT if is_column(M) else be.matmul(X, M)


def transposed(M: Array) -> Array:
    return M if is_column(M) else M.mT


def diagonal(be: Backend, M: Array) -> Array:
    return M[..., 0] if is_column(M) else be.xp.linalg.diagonal(M)


def epsilon(be: Backend, M: Array) -> float:
    return _epsilon(be.xp, M.dtype)


@lru_cache
def _epsilon(xp: Any, dtype: Any) -> float:
    return float(xp.finfo(dtype).eps)


def real_dtype(be: Backend, M: Array) -> Any:
    return be.xp.float32 if epsilon(be, M) > 1e-10 else be.xp.float64


def scalars(be: Backend, M: Array, value: float, dtype: Any = None) -> Array:
    """`value` for each member of M, real unless a dtype is given."""
    return plain(be.full(M.shape[:-2], value, real_dtype(be, M) if dtype is None else dtype))


def ratio(be: Backend, top: Array, bottom: Array) -> Array:
    """top / bottom for two norms, with 0 / 0 = 0."""
    return top / be.select(top == 0, 1.0, bottom)


def probes(be: Backend, M: Array) -> Array:
    """Four fixed Gaussian columns. A matrix times them has about its own Frobenius norm, at O(n²) cost."""
    return be.asarray(_gaussian(M.shape[-2]), M.dtype)


@lru_cache(maxsize=8)
def _gaussian(n: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((n, 4)) / 2


def balance(be: Backend, first: Array, second: Array) -> Array:
    """The power of two s that brings the norms `first` · s and `second` / s together."""
    return be.power_of_two(second**0.5 / first**0.5)


def doubling_limit(eps: float) -> int:
    """The doublings that resolve a relative gap of 1000 eps. Rounding alone can open a smaller one."""
    return round(math.log2(-math.log(eps) / (1000 * eps)))
