"""Find the structure in the coefficients that makes a step cheaper.

A wrong finding costs time but no accuracy, because the result is verified against the coefficients themselves.
"""

from typing import NamedTuple

import numpy as np

from qme_backends import Array, Backend

from ._matrix import dense, diagonal, epsilon, is_column, probes, times, transposed

MIN_ORDER = 32  # with fewer entries than a matrix of this order has, looking costs more than it can save
_NARROW = 1.3  # with more nonzero columns than this many times n, in A and C together, the full step is cheaper


class Structure(NamedTuple):
    """What holds for every member of the batch."""

    hermitian: bool = False  # A, B and C are Hermitian, and B may be definite
    adjoint: bool = False  # B is so, and C = Aᴴ
    twin: bool = False  # A = C
    diagonal_A: bool = False
    diagonal_C: bool = False

    @property
    def definite(self) -> bool:
        """Whether the step factors B by Cholesky."""
        return self.hermitian or self.adjoint


class Support(NamedTuple):
    """Indices of the nonzero columns of A and of C, and for each column of X its place among the latter."""

    of_A: Array
    of_C: Array
    spread: Array


def find_support(be: Backend, A: Array, C: Array) -> Support | None:
    """The nonzero columns, if they are few enough to pay."""
    used = [be.to_host(flags) for flags in be.run(_used_columns, None, A, C)]
    # No block may be empty.
    of_A, of_C = (indices if len(indices := flags.nonzero()[0]) else np.zeros(1, int) for flags in used)
    n = len(used[0])
    if len(of_A) + len(of_C) > _NARROW * n:
        return None
    spread = np.full(n, len(of_C))
    spread[of_C] = np.arange(len(of_C))
    return Support(*map(be.asarray, (of_A, of_C, spread)))


def _used_columns(be: Backend, _: None, A: Array, C: Array) -> list[Array]:
    rows = [M.mT if is_column(M) else M for M in (A, C)]
    return [be.xp.any(M != 0, axis=tuple(range(M.ndim - 1))) for M in rows]


def find_structure(be: Backend, A: Array, B: Array, C: Array, *, symmetry: bool) -> Structure:
    return Structure(*be.to_host(be.run(_flags, symmetry, A, B, C)).tolist())


def _flags(be: Backend, symmetry: bool, A: Array, B: Array, C: Array) -> Array:
    xp = be.xp
    hermitian = adjoint = be.full((), False, xp.bool)
    if symmetry:
        pivots = xp.real(diagonal(be, B))
        definite = are_adjoint(be, B, B) & (xp.all(pivots > 0, axis=-1) | xp.all(pivots < 0, axis=-1))
        hermitian, adjoint = definite & are_adjoint(be, A, A) & are_adjoint(be, C, C), definite & are_adjoint(be, A, C)
    flags = [
        hermitian,
        adjoint,
        A == C if A.shape == C.shape else dense(be, A) == dense(be, C),
        *(xp.count_nonzero(M != 0) == xp.count_nonzero(diagonal(be, M) != 0) for M in (A, C)),
    ]
    return xp.stack([xp.all(flag) for flag in flags])


def are_adjoint(be: Backend, M: Array, N: Array) -> Array:
    """Whether M = Nᴴ up to rounding, judged row by row from their products with the probes."""
    xp, V = be.xp, probes(be, M)
    left, right = times(be, M, V), xp.conj(times(be, transposed(N), V))
    misfit, size = xp.sum(xp.abs(left - right), axis=-1), xp.sum(xp.abs(left), axis=-1)
    return xp.all(misfit <= 256 * epsilon(be, M) * size, axis=-1)
