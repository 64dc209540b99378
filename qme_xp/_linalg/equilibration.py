"""Powers of two for the rows and columns of one matrix on the host, that bring the entries that matter to about one.

Everything is reckoned in exponents, so that no range of units can overflow. A zero entry has the exponent −inf.
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize

_RIDGE = 1e-9  # fixes the constant that rows can trade with columns, and is far below what a long chain resolves
_HALVINGS = 14  # each of Ruiz's sweeps halves an excess, and none has more bits than this


class Shifts(NamedTuple):
    """The exponents by which the rows and the columns are multiplied."""

    rows: np.ndarray
    columns: np.ndarray

    @property
    def of_entries(self) -> np.ndarray:
        return self.rows[:, None] + self.columns


def no_shifts(n: int) -> Shifts:
    return Shifts(np.zeros(n, np.int32), np.zeros(n, np.int32))


def exponents(M: np.ndarray) -> np.ndarray:
    _, powers = np.frexp(np.abs(M))
    return np.where(M == 0, -np.inf, powers)


def shifted(M: np.ndarray, powers: np.ndarray | int) -> np.ndarray:
    """M · 2^powers, exactly."""
    if not np.iscomplexobj(M):
        return np.ldexp(M, powers)
    result = np.array(np.ldexp(M.real, powers), complex)
    result.imag = np.ldexp(M.imag, powers)
    return result


def unit_columns(vectors: np.ndarray, powers: np.ndarray | None = None) -> np.ndarray:
    """The columns at length one, after their rows have been multiplied by 2^powers."""
    if powers is not None:
        vectors = shifted(vectors, (powers - powers.max())[:, None])
    vectors = vectors / np.abs(vectors).max(axis=0)  # keeps the squares in range
    return vectors / np.linalg.norm(vectors, axis=0)


def heaviest_matching(sizes: np.ndarray) -> np.ndarray | None:
    """For each row, its column in the largest term of the determinant; None if every term has a zero."""
    try:
        _, columns = scipy.optimize.linear_sum_assignment(sizes, maximize=True)
    except ValueError:
        return None
    return columns


def least_squares_shifts(sizes: np.ndarray) -> Shifts:
    """Those that minimise the squares of the exponents (Curtis and Reid, 1972). They undo any change of units."""
    pattern = np.isfinite(sizes).astype(float)
    known = np.where(pattern > 0, sizes, 0)
    row_counts = np.maximum(pattern.sum(axis=1), 1)
    row_means = known.sum(axis=1) / row_counts
    averaging = pattern / row_counts[:, None]
    laplacian = np.diag(pattern.sum(axis=0) + _RIDGE) - pattern.T @ averaging
    columns = np.linalg.solve(laplacian, pattern.T @ row_means - known.sum(axis=0))
    rows = -row_means - averaging @ columns
    return Shifts(_whole(rows), _whole(columns))


def levelling(sizes: np.ndarray, start: Shifts) -> Shifts:
    """Shifts near `start` that leave no entry above about one, and that size in the determinant's largest term.

    This is the scaling of Olschowka and Neumaier (1996). A matrix with no such term gets a one in each row and column
    that has an entry (Ruiz, 2001).
    """
    sizes = sizes + start.of_entries
    matching = heaviest_matching(sizes)
    further = _by_largest_entries(sizes) if matching is None else _by_matching(sizes, matching)
    return Shifts(start.rows + further.rows, start.columns + further.columns)


def _by_matching(sizes: np.ndarray, matching: np.ndarray) -> Shifts:
    ordered = sizes[:, matching]
    halves = ordered.diagonal() / 2
    # Row i gets −halves[i] − p[i] and its column −halves[i] + p[i], so p[j] − p[i] must not exceed room[i, j].
    room = halves[:, None] + halves - ordered
    p = (_shortest_paths(room) - _shortest_paths(room.T)) / 2
    columns = np.empty(len(sizes))
    columns[matching] = p - halves
    return Shifts(_whole(-p - halves), _whole(columns))


def _shortest_paths(lengths: np.ndarray) -> np.ndarray:
    """To each node from wherever is best, by Bellman and Ford. No cycle is negative."""
    distances = np.zeros(len(lengths))
    changed = np.arange(len(lengths))
    while len(changed) > 0:
        shorter = (distances[changed, None] + lengths[changed]).min(axis=0)
        changed = np.flatnonzero(shorter < distances)
        distances[changed] = shorter[changed]
    return distances


def _by_largest_entries(sizes: np.ndarray) -> Shifts:
    rows = np.zeros(len(sizes))
    columns = np.zeros(len(sizes))
    for _ in range(_HALVINGS):
        current = sizes + rows[:, None] + columns
        excess = np.array([current.max(axis=1), current.max(axis=0)])
        excess[np.isinf(excess)] = 0
        if np.abs(excess).max() < 1:
            break
        rows -= excess[0] / 2
        columns -= excess[1] / 2
    return Shifts(_whole(rows), _whole(columns))


def _whole(powers: np.ndarray) -> np.ndarray:
    return np.rint(powers).astype(np.int32)
