"""Fixed pseudo-random columns, whose products with a matrix tell its norm, its rank or its symmetry."""

import numpy as np

from qme_backends import Array, Backend

from .arrays import adjoint, constant, norm, row_sums
from .dtypes import epsilon, real_dtype
from .matrix import Operator, stacked_like, times, times_right, transposed

PROBES = 8  # with this many, a norm is underestimated by a factor of four once in ten thousand times at worst
_AGREEMENT = 256  # roundings by which the two sides of a Hermitian matrix's products may differ


def probes(be: Backend, M: Array) -> Array:
    """A few fixed columns V such that ‖N V‖ is about the Frobenius norm of any N, and for small n equal to it."""
    return constant(be, host_probes, M.shape[-2], M.dtype)


def host_probes(n: int) -> np.ndarray:
    if n <= PROBES:
        return np.eye(n)
    V = _gaussian(n)
    return V / np.linalg.norm(V, axis=1, keepdims=True)


def _gaussian(n: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((n, PROBES))


def noise(be: Backend, M: Array, width: int) -> Array:
    """A fixed pseudo-random matrix with the rows and dtype of M, made on the device."""
    V = constant(be, _gaussian, M.shape[-2], real_dtype(be, M))
    # The fractional parts of large products are as good as independent.
    phase = V[:, :1] * (997 * V[:width, 1:2].mT) + 31 * V[:, 2:3]
    return be.xp.astype(phase - be.xp.round(phase), M.dtype)


def spectral_norm(be: Backend, M: Operator, V: Array, rounds: int = 1) -> Array:
    """A root of ‖(Mᴴ M)ᵏ‖ in the Frobenius norm, from the probes V, for k `rounds`.

    It lies above the 2-norm of M, by a factor of at most n^(1/4k).
    """
    row = times_right(be, adjoint(be, times(be, M, V)), M)
    for _ in range(1, rounds):
        row = times_right(be, adjoint(be, times(be, M, adjoint(be, row))), M)
    return norm(be, row) ** (0.5 / rounds)


def spectral_bound(be: Backend, M: Array) -> Array:
    """The lesser of two bounds on the 2-norm. That by row and column sums is sharp for the matrices of a queue."""
    xp = be.xp
    rows, columns = M.shape[-2:]
    if min(rows, columns) <= PROBES:
        return norm(be, M)
    sizes = xp.abs(M)
    by_sums = xp.max(row_sums(be, sizes), axis=-1) ** 0.5 * xp.max(xp.sum(sizes, axis=-2), axis=-1) ** 0.5
    V = stacked_like(be, constant(be, host_probes, columns, M.dtype), M)
    return xp.minimum(by_sums, spectral_norm(be, M, V))


def both_sides(be: Backend, M: Array, V: Array) -> tuple[Array, Array]:
    """M V and Mᴴ V, for real V."""
    return times(be, M, V), adjoint(be, times(be, transposed(M), V)).mT


def rows_agree(be: Backend, left: Array, right: Array) -> Array:
    """The rows in which two matrices are equal up to rounding."""
    difference = row_sums(be, be.xp.abs(left - right))
    return difference <= _AGREEMENT * epsilon(be, left) * row_sums(be, be.xp.abs(left))


def is_hermitian(be: Backend, M: Array) -> Array:
    """Whether every member is so, up to rounding."""
    return be.xp.all(rows_agree(be, *both_sides(be, M, probes(be, M))))
