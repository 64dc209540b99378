"""A strip of rows of a banded solvent, from a batch of overlapping dense windows.

Cutting the problem off at index e disturbs X[i, j] about as much as X decays over |e − i| + |e − j| diagonals.
That depends on the midpoint of i and j alone. So each entry is taken from the window in whose core its midpoint
lies, and a core needs a margin of only half the bandwidth on either side.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from qme_backends import Array, Backend

from ._equation import equation
from ._radius import radii
from ._solution import Status
from ._solve import solve

_BATCH_ENTRIES = 2**19  # in each stack of windows


class Coefficients(NamedTuple):
    """CSR matrices with no duplicate entries, and the widest band among them."""

    A: Any
    B: Any
    C: Any
    reach: int


class Strip(NamedTuple):
    status: Status
    trouble: int  # the first row of the window that failed, or that decays most slowly
    needed: int = 0  # the bandwidth beyond which the windows' entries are negligible
    rows: Any = None  # None if that is more than was tried
    steps: int = 0
    inner: float = 0  # bounds on the two sides of the gap, over all windows
    outer: float = 0
    whole: bool = False


def solve_strip(
    be: Backend, coefficients: Coefficients, start: int, bandwidth: int, cutoff: float, squarings: int
) -> Strip:
    """Rows from `start` on, as many as one batch yields. Entries that add up to `cutoff` · ‖X‖ may be dropped."""
    n, margin = coefficients.B.shape[0], (bandwidth + 1) // 2
    core, size = 2 * margin, min(4 * margin, n)
    count = 1 if size == n else min(max(2, _BATCH_ENTRIES // size**2), n // core + 2)
    stop = n if size == n else min(start + (count - 1) * core, n)
    firsts = np.clip(start - 2 * margin + core * np.arange(count), 0, n - size)

    A, B, C = (be.asarray(_windows(M, firsts, size)) for M in coefficients[:3])
    solution = solve(A, B, C, throw=False)
    status = be.to_host(solution.status)
    if status.any():
        failed = np.flatnonzero(status)[0]
        return Strip(Status(status[failed]), firsts[failed])

    X = be.to_host(solution.X)
    needed, slowest = _needed_bandwidth(X, cutoff)
    if size < n and needed > bandwidth:
        return Strip(Status.CONVERGED, firsts[slowest], needed)

    i = np.arange(start, stop)[:, None]
    j = i + np.arange(-needed, needed + 1)
    inside = (j >= 0) & (j < n)
    j = np.clip(j, 0, n - 1)
    window = np.minimum(((i + j) // 2 - (start - margin)) // core, count - 1)
    values = X[window, i - firsts[window], j - firsts[window]]
    # The outermost diagonals were needed for some rows only.
    keep = inside & (np.abs(values) > cutoff / (2 * needed + 1) * np.abs(values).max(axis=1, keepdims=True))
    pointers = np.concatenate([[0], np.cumsum(keep.sum(axis=1))])
    index = scipy.sparse.get_index_dtype(maxval=max(n, pointers[-1]))
    rows = scipy.sparse.csr_array((values[keep], j[keep].astype(index), pointers.astype(index)), (stop - start, n))

    with be.scope():
        inner, outer = map(be.to_host, be.run(_radii, squarings, A, B, C, solution.X))
    steps = be.to_host(solution.iterations).max()
    return Strip(Status.CONVERGED, start, needed, rows, steps, inner.max(), outer.min(), size == n)


def _radii(be: Backend, squarings: int, A: Array, B: Array, C: Array, X: Array) -> tuple[Array, Array]:
    return radii(be, equation(be, A, B, C), X, squarings)


def _windows(M: Any, firsts: np.ndarray, size: int) -> np.ndarray:
    """The dense principal blocks that begin at `firsts`."""
    entries = M[(firsts[:, None] + np.arange(size)).ravel()].tocoo()
    columns = entries.col - firsts[entries.row // size]
    inside = (columns >= 0) & (columns < size)
    blocks = np.zeros((len(firsts) * size, size), M.dtype)
    blocks[entries.row[inside], columns[inside]] = entries.data[inside]
    return blocks.reshape(-1, size, size)


def _needed_bandwidth(X: np.ndarray, cutoff: float) -> tuple[int, int]:
    """The bandwidth that holds all but `cutoff` of each window's norm, and the window that needs most."""
    sizes, n = np.abs(X), X.shape[-1]
    peaks = np.stack([sum(sizes.diagonal(k, 1, 2).max(axis=1) for k in {d, -d}) for d in range(n)], axis=1)
    tails = np.cumsum(peaks[:, ::-1], axis=1)[:, ::-1]
    needs = np.sum(tails[:, 1:] > cutoff * tails[:, :1], axis=1)
    return int(needs.max()), int(needs.argmax())
