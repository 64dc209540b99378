"""Equilibration: powers of two for the rows and columns of a matrix, that bring the entries that matter to about one.

Everything is reckoned in exponents, so that no range of units can overflow. A zero entry has the exponent −inf.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse

from qme_backends import HOST, Array, Backend

from .arrays import row_sums
from .dtypes import epsilon
from .matrix import dense
from .scalars import larger

_HALVINGS = 16  # each of Ruiz's sweeps halves an excess, and none has more bits than this


class Scaling(NamedTuple):
    """The exponents by which the rows and the columns are multiplied."""

    rows: np.ndarray
    columns: np.ndarray

    @property
    def of_entries(self) -> np.ndarray:
        return self.rows[:, None] + self.columns


def no_scaling(n: int) -> Scaling:
    return Scaling(np.zeros(n, np.int32), np.zeros(n, np.int32))


def exponents(M: np.ndarray) -> np.ndarray:
    _, powers = np.frexp(np.abs(M))
    return np.where(M == 0, -np.inf, powers)


def ldexp(M: Any, powers: np.ndarray | int) -> np.ndarray:
    """M · 2^powers, exactly, for a complex or a CSR matrix too."""
    if scipy.sparse.issparse(M):
        return type(M)((ldexp(M.data, powers), M.indices, M.indptr), M.shape)
    if not np.iscomplexobj(M):
        return np.ldexp(M, powers)
    result = np.array(np.ldexp(M.real, powers), np.result_type(M))
    result.imag = np.ldexp(M.imag, powers)
    return result


def unit_columns(vectors: np.ndarray, powers: np.ndarray | None = None) -> np.ndarray:
    """The columns at length one, after their rows have been multiplied by 2^powers."""
    if powers is not None:
        vectors = ldexp(vectors, (powers - powers.max())[:, None])
    vectors = vectors / np.abs(vectors).max(axis=0)  # keeps the squares in range
    return vectors / np.linalg.norm(vectors, axis=0)


def heaviest_matching(sizes: np.ndarray) -> np.ndarray | None:
    """For each row, its column in the largest term of the determinant; None if every term has a zero."""
    try:
        _, columns = scipy.optimize.linear_sum_assignment(sizes, maximize=True)
    except ValueError:
        return None
    return columns


def least_squares_exponents(be: Backend, logs: Array, pattern: Array) -> tuple[Array, Array]:
    """Of the rows and of the columns, that bring the `logs` of the entries closest to zero (Curtis and Reid, 1972).

    They undo any scaling. The `pattern` is one at the nonzero entries, and it and the logs are zero at the others.
    """
    mul = be.matmul
    counts = larger(be, row_sums(be, pattern), 1.0)[..., None]
    means = row_sums(be, logs)[..., None] / counts

    # With the rows eliminated, the normal equations are a graph's Laplacian. The shift fixes its free constants.
    shift = epsilon(be, logs) ** 0.5
    degrees = row_sums(be, pattern.mT)[..., None] * (1 + shift) + shift
    laplacian = dense(be, degrees) - mul(pattern.mT, pattern / counts)
    columns = be.factor(laplacian)(mul(pattern.mT, means) - row_sums(be, logs.mT)[..., None])
    rows = -means - mul(pattern, columns) / counts
    return rows[..., 0], columns[..., 0]


def least_squares_scaling(sizes: np.ndarray) -> Scaling:
    """The same on the host, from the exponents of the entries."""
    is_nonzero = np.isfinite(sizes)
    rows, columns = least_squares_exponents(HOST, np.where(is_nonzero, sizes, 0.0), is_nonzero.astype(float))
    return Scaling(_whole(rows), _whole(columns))


def ruiz_scaling(n: int, i: np.ndarray, j: np.ndarray, sizes: np.ndarray) -> Scaling:
    """That which brings the largest entry of each row and column between ½ and 2 (Ruiz, 2001).

    The nonzero entries are in the rows i and the columns j, and have the exponents `sizes`. If these are symmetric,
    so is the scaling.
    """
    scaling = np.zeros((2, n))
    rows, columns = scaling
    for _ in range(_HALVINGS):
        current = sizes + rows[i] + columns[j]
        largest = np.full((2, n), -np.inf)
        np.maximum.at(largest[0], i, current)
        np.maximum.at(largest[1], j, current)
        steps = np.where(np.isfinite(largest), largest, 0) // 2
        if not steps.any():
            break
        scaling -= steps
    return Scaling(_whole(rows), _whole(columns))


def matching_scaling(sizes: np.ndarray, start: Scaling) -> Scaling:
    """A scaling near `start` that leaves no entry above about one, and that size in the determinant's largest term.

    This is the scaling of Olschowka and Neumaier (1996). A matrix with no such term gets Ruiz's.
    """
    sizes = sizes + start.of_entries
    matching = heaviest_matching(sizes)
    if matching is None:
        i, j = np.nonzero(np.isfinite(sizes))
        further = ruiz_scaling(len(sizes), i, j, sizes[i, j])
    else:
        further = _by_matching(sizes, matching)
    return Scaling(start.rows + further.rows, start.columns + further.columns)


def _by_matching(sizes: np.ndarray, matching: np.ndarray) -> Scaling:
    ordered = sizes[:, matching]
    halves = ordered.diagonal() / 2
    # Row i gets −halves[i] − p[i] and its column −halves[i] + p[i], so p[j] − p[i] must not exceed room[i, j].
    room = halves[:, None] + halves - ordered
    p = (_shortest_paths(room) - _shortest_paths(room.T)) / 2
    columns = np.empty(len(sizes))
    columns[matching] = p - halves
    return Scaling(_whole(-p - halves), _whole(columns))


def _shortest_paths(lengths: np.ndarray) -> np.ndarray:
    """To each node from wherever is best, by Bellman and Ford. No cycle is negative."""
    distances = np.zeros(len(lengths))
    changed = np.arange(len(lengths))
    while len(changed) > 0:
        shorter = (distances[changed, None] + lengths[changed]).min(axis=0)
        changed = np.flatnonzero(shorter < distances)
        distances[changed] = shorter[changed]
    return distances


def _whole(powers: np.ndarray) -> np.ndarray:
    return np.rint(powers).astype(np.int32)
