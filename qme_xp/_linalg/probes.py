"""Fixed pseudo-random columns, whose products with a matrix tell its norm, its rank or its symmetry."""

from typing import Any, NamedTuple

import numpy as np

from qme_backends import Array, Backend

from .. import _crossovers as crossovers
from .arrays import adjoint, constant, norm, norm_inf, row_sums
from .dtypes import epsilon, real_dtype
from .matrix import Operator, is_column, stacked_like, times, times_right, transposed
from .scalars import each, ratio, scalars

PROBES = 8  # with this many, a norm is underestimated by a factor of four once in ten thousand times at worst
_ROUNDS = 4  # of the power method. They find the 2-norm of a random matrix to within the margin
_MARGIN = 1.1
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


class _Iterate(NamedTuple):
    number: Any  # a Python number, unless traced
    vectors: Array
    estimate: Array


def norm_2(be: Backend, M: Array) -> Array:
    """An estimate of the 2-norm that does not grow with the order. For a small matrix it is the Frobenius norm.

    It comes from the power method on the probes, and so from below. That can miss one singular value of twice the
    others, if there are thousands.
    """
    if is_column(M):
        return norm_inf(be, M)
    if min(M.shape[-2:]) <= crossovers.FROBENIUS_MAX_ORDER:
        return norm(be, M)

    def multiply(old: _Iterate) -> _Iterate:
        image = be.matmul(M, old.vectors)
        image = ratio(be, image, each(norm(be, image)))
        vectors = adjoint(be, be.matmul(adjoint(be, image), M))
        estimate = norm(be, vectors)
        return _Iterate(old.number + 1, ratio(be, vectors, each(estimate)), estimate)

    start = _Iterate(0, stacked_like(be, constant(be, host_probes, M.shape[-1], M.dtype), M), scalars(be, M, 0.0))
    return _MARGIN * be.while_loop(lambda state: state.number < _ROUNDS, multiply, start).estimate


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
