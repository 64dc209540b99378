"""Products with matrices in any of their forms.

A diagonal matrix is stored as a column, of shape (..., n, 1), so that products with it cost O(n²).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from qme_backends import Array, Backend

from .arrays import adjoint, eye


class LowRank(NamedTuple):
    """A matrix of low rank, as the product of a tall and a wide one."""

    left: Array
    right: Array


class Implicit(NamedTuple):
    """A matrix that is known only by its products with a few columns, such as a banded one or its inverse."""

    times: Callable[[Array], Array]
    adjoint_times: Callable[[Array], Array]


Operator: TypeAlias = Array | LowRank | Implicit


def is_column(M: Array) -> bool:
    return M.shape[-1] == 1


def dense(be: Backend, M: Array | LowRank) -> Array:
    if isinstance(M, LowRank):
        return be.matmul(M.left, M.right)
    return M * eye(be, M.shape[-2], M.dtype) if is_column(M) else M


def diagonal(be: Backend, M: Array) -> Array:
    return M[..., 0] if is_column(M) else be.xp.linalg.diagonal(M)


def off_diagonal(be: Backend, M: Array) -> Array:
    return be.xp.where(eye(be, M.shape[-1], M.dtype) == 0, M, 0.0)


def transposed(M: Array | LowRank) -> Array:
    if isinstance(M, LowRank):
        return LowRank(M.right.mT, M.left.mT)
    return M if is_column(M) else M.mT


def copied(M: Array) -> Array:
    """A new array, which may be written to."""
    return 1 * M


def stacked_like(be: Backend, V: Array, M: Array) -> Array:
    """The matrix V for each member of M."""
    return V if M.ndim == 2 else be.xp.broadcast_to(V, (*M.shape[:-2], *V.shape))


def times(be: Backend, M: Operator, X: Array) -> Array:
    """M X for a dense X."""
    if isinstance(M, LowRank):
        return be.matmul(M.left, be.matmul(M.right, X))
    if isinstance(M, Implicit):
        return M.times(X)
    return M * X if is_column(M) else be.matmul(M, X)


def times_right(be: Backend, X: Array, M: Operator) -> Array:
    """X M for a dense X."""
    if isinstance(M, LowRank):
        return be.matmul(be.matmul(X, M.left), M.right)
    if isinstance(M, Implicit):
        return adjoint(be, M.adjoint_times(adjoint(be, X)))
    return X * M.mT if is_column(M) else be.matmul(X, M)


def without(be: Backend, M: Array, is_rounding: Array) -> Array:
    """M with zeros where it holds only rounding. Those entries keep their derivatives."""
    return M - be.detach(be.xp.where(is_rounding, M, 0.0))
