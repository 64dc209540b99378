"""A strip of rows of a banded solvent, from a batch of overlapping dense windows.

Cutting the problem off at index e disturbs X[i, j] about as much as X decays over |e − i| + |e − j| diagonals.
That depends on the midpoint of i and j alone. So each entry is taken from the window in whose core its midpoint
lies, and a core needs a margin of only half the bandwidth on either side. A window that equals the one before it,
as along any uniform stretch, is not solved again.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from qme_backends import Array, Backend

from .._accuracy.banded import Gap, local_gap
from .._equation.band import Band
from .._equation.results import Solution, Status

_BATCH_ENTRIES = 2**19  # in each stack of windows


class Windows(NamedTuple):
    """How the windows are solved."""

    be: Backend
    solve: Callable[[Array, Array, Array], Solution]
    cutoff: float  # entries that add up to this share of ‖X‖ may be dropped
    sharp: bool  # whether the radii are wanted to many digits


class Strip(NamedTuple):
    status: Status
    trouble: int  # the first row of the window that failed, or that decays most slowly
    needed: float = 0  # the bandwidth beyond which the windows' entries are negligible
    rows: Any = None  # None if that is more than was tried
    steps: int = 0
    gap: Gap | None = None  # None if one window spans the problem


def solve_strip(windows: Windows, band: Band, first_row: int, bandwidth: int, most: float) -> Strip:
    """Rows from `first_row` on, as many as one batch of at most `most` windows yields."""
    be, n, margin = windows.be, band.B.shape[0], (bandwidth + 1) // 2
    core, size = 2 * margin, min(4 * margin, n)
    count = 1 if size == n else int(min(max(2, _BATCH_ENTRIES // size**2), (n - first_row) // core + 3, most))
    last_row = n if size == n else min(first_row + (count - 1) * core, n)
    firsts = np.clip(first_row - core + core * np.arange(count), 0, n - size)

    pieces = [_diagonals(M, firsts, size, band.reach) for M in band[:3]]
    fresh = np.r_[True, np.any([(piece[1:] != piece[:-1]).any(axis=(1, 2)) for piece in pieces], axis=0)]
    A, B, C = (be.asarray(_dense(piece[fresh])) for piece in pieces)
    solution = windows.solve(A, B, C)
    status = be.to_host(solution.status)
    if status.any():
        failed = np.flatnonzero(status)[0]
        return Strip(Status(status[failed]), firsts[fresh][failed])

    X, steps = be.to_host(solution.X), be.to_host(solution.iterations).max()
    needed, slowest = _needed_bandwidth(X, windows.cutoff, bandwidth if size < n else n)
    if size < n and needed > bandwidth:
        return Strip(Status.CONVERGED, firsts[fresh][slowest], needed, None, steps)
    gap = None if size == n else local_gap(be, A, B, C, solution.X, windows.sharp)
    if gap is not None and not gap.local:
        return Strip(Status.CONVERGED, first_row, 2 * bandwidth, None, steps)

    # Entry (i, j) of window w is at w size² + (i − f) size + (j − f) in X, where f is the window's first row.
    width, count_rows = int(needed), last_row - first_row
    bases = (np.cumsum(fresh) - 1) * size**2 + (first_row - firsts) * (size + 1)
    window, place = _layout(count_rows, width, margin, size, count)
    values = X.reshape(-1).take(bases.take(window) + place, mode="clip")
    index = scipy.sparse.get_index_dtype(maxval=max(n + width, values.size))
    columns = np.arange(first_row, last_row, dtype=index)[:, None] + np.arange(-width, width + 1, dtype=index)
    if first_row < width or last_row + width > n:
        values[(columns < 0) | (columns >= n)] = 0
    # The outermost diagonals were needed for some rows only.
    sizes = np.abs(values)
    keep = sizes > windows.cutoff / (2 * width + 1) * sizes.max(axis=1, keepdims=True)
    pointers = np.r_[0, np.cumsum(np.count_nonzero(keep, axis=1))].astype(index)
    rows = scipy.sparse.csr_array((values[keep], columns[keep], pointers), (count_rows, n))
    return Strip(Status.CONVERGED, first_row, needed, rows, steps, gap)


@lru_cache(maxsize=1)
def _layout(rows: int, width: int, margin: int, size: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each row of a strip and each diagonal, the window of the entry and its place from the strip's corner."""
    i = np.arange(rows)[:, None]
    j = i + np.arange(-width, width + 1)
    return np.clip(((i + j) // 2 + margin) // (2 * margin), 0, count - 1), i * size + j


def _diagonals(M: Any, firsts: np.ndarray, size: int, reach: int) -> np.ndarray:
    """The rows of each window, by diagonals."""
    low, high = firsts[0], firsts[-1] + size
    entries = slice(M.indptr[low], M.indptr[high])
    i = np.repeat(np.arange(high - low), np.diff(M.indptr[low : high + 1]))
    rows = np.zeros((high - low, 2 * reach + 1), M.dtype)
    rows[i, M.indices[entries] - low - i + reach] = M.data[entries]
    return rows[firsts[:, None] - low + np.arange(size)]


def _dense(diagonals: np.ndarray) -> np.ndarray:
    """Rows that are one entry too long, read at the right length, shift by one from each to the next."""
    count, size, width = diagonals.shape
    padded = np.zeros((count, size, size + width), diagonals.dtype)
    padded[..., :width] = diagonals
    skewed = padded.reshape(count, -1)[:, : size * (size + width - 1)].reshape(count, size, -1)
    return np.ascontiguousarray(skewed[..., width // 2 : width // 2 + size])


def _needed_bandwidth(X: np.ndarray, cutoff: float, tried: int) -> tuple[float, int]:
    """The bandwidth that holds all but `cutoff` of each window's norm, and the window that needs most.

    Beyond the bandwidth that was `tried` the corners of a window are felt, so there the decay is extrapolated.
    """
    count, n = len(X), X.shape[-1]
    padded = np.zeros((count, n, 2 * n), X.real.dtype)
    padded[..., :n] = np.abs(X)[:, ::-1]
    by_diagonal = padded.reshape(count, -1)[:, : n * (2 * n - 1)].reshape(count, n, -1).max(axis=1)
    peaks = by_diagonal[:, n - 1 :] + by_diagonal[:, n - 1 :: -1]
    peaks[:, 0] /= 2
    tails = np.cumsum(peaks[:, ::-1], axis=1)[:, ::-1]
    needs = np.sum(tails[:, 1:] > cutoff * tails[:, :1], axis=1)
    needed, slowest = int(needs.max()), int(needs.argmax())
    if needed <= tried:
        return needed, slowest
    whole, half, end = tails[slowest, [0, tried // 2, tried]].tolist()
    rate = max(math.log(half / end), 1e-3) / (tried - tried // 2)
    return max(tried + math.log(end / whole / cutoff) / rate, tried + 1), slowest
