"""Short names for what the algorithms ask of the Array API most often."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qme_backends import Array, Backend

from .dtypes import epsilon, is_complex, smallest_normal

_CONSTANTS: dict[tuple[Any, ...], Array] = {}
_MOST_CONSTANTS = 64  # a solve keeps a few, and a sweep over many orders must not fill the device with them


def full(be: Backend, shape: tuple[int, ...], value: complex, dtype: Any) -> Array:
    return unboxed(be.xp.full(shape, value, dtype=dtype, device=be.device))


def unboxed(values: Array) -> Array:
    """The same values; for a 0-d NumPy array its scalar, which is quicker and prints better."""
    return values if values.ndim else values[()]


def eye(be: Backend, n: int, dtype: Any) -> Array:
    return be.xp.eye(n, dtype=dtype, device=be.device)


def arange(be: Backend, n: int) -> Array:
    return be.xp.arange(n, device=be.device)


def constant(be: Backend, make: Callable[[int], np.ndarray], n: int, dtype: Any) -> Array:
    """The small array `make(n)`, which is sent to the device only once. It must not be written to."""
    if not be.can_read():
        return be.asarray(make(n), dtype)  # it becomes part of the compiled program
    key = (type(be), be.xp, str(be.device), make, n, dtype)  # a device need not have a hash
    array = _CONSTANTS.get(key)
    if array is None:
        if len(_CONSTANTS) >= _MOST_CONSTANTS:
            _CONSTANTS.clear()
        array = _CONSTANTS[key] = be.asarray(make(n), dtype)
    return array


def adjoint(be: Backend, M: Array) -> Array:
    """Mᴴ, which may be a view of M."""
    return be.xp.conj(M).mT if is_complex(be, M) else M.mT


def row_sums(be: Backend, M: Array) -> Array:
    return be.xp.sum(M, axis=-1)


def norm(be: Backend, M: Array) -> Array:
    """The Frobenius norm of each member, with no guard against overflow."""
    return be.xp.linalg.matrix_norm(M)


def norm_inf(be: Backend, M: Array) -> Array:
    """The largest row sum of |M|, for each member."""
    xp = be.xp
    return xp.max(xp.sum(xp.abs(M), axis=-1), axis=-1)


def power_of_two(be: Backend, x: Array) -> Array:
    """The power of two in (x / 2, x], or 1 where x is not a positive normal number. It has no derivative.

    It is the spacing of the numbers next to x, over eps. That is exact on every device, which `pow` is not.
    """
    xp = be.xp
    eps = epsilon(be, x)
    x = be.detach(x)
    x = xp.where((x >= smallest_normal(be, x)) & (x < math.inf), x, 1.0)
    towards_one = xp.where(x < 1, 1 / eps, 0 * x + eps)  # so that the spacing neither underflows nor overflows
    y = x * towards_one
    spacing = xp.nextafter(y, 2 * y) - y
    return spacing / eps / towards_one


def padded(be: Backend, M: Array, length: int) -> Array:
    """With NaN along the last axis, up to that length."""
    if M.shape[-1] == length:
        return M
    padding = full(be, (*M.shape[:-1], length - M.shape[-1]), math.nan, M.dtype)
    return be.xp.concat([M, padding], axis=-1)
