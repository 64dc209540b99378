"""Dense solvents of overlapping windows of a banded problem, in batches.

A window that equals the one before it, as along any uniform stretch, is not solved again. A window can fail only
because of where it was cut off, since a cut may bind a state of its own. So its cuts are moved before the problem is
blamed.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from qme_backends import Backend

from .._batch import Status, log, succeeded
from .._linalg import Sparse
from .._solvent import Options, minimal_solvent
from .band import Band

_MOVES = 6  # places tried for each of the two cuts: all that there are, in a chain whose period is no longer


class Windows(NamedTuple):
    """The solvents of the distinct windows."""

    X: np.ndarray
    status: np.ndarray
    steps: np.ndarray
    firsts: np.ndarray  # the first row of each


class _Retry(NamedTuple):
    before: int = 0  # rows added before a window
    after: int = 0
    may_use_host: bool = False


def solve_windows(be: Backend, band: Band, firsts: np.ndarray, size: int) -> tuple[Windows, np.ndarray]:
    """The distinct windows, and the place among them of each that was asked for.

    It stops at the first window that nothing mends.
    """
    blocks = [_diagonals(M, firsts, size, band.bandwidth) for M in band.coefficients]
    is_new = np.zeros(len(firsts), bool)
    is_new[0] = True
    for block in blocks:
        is_new[1:] |= (block[1:] != block[:-1]).any(axis=(1, 2))
    windows = _solved(be, [block[is_new] for block in blocks], firsts[is_new], may_use_host=False)
    while not succeeded(windows.status).all() and _mend(be, band, windows):
        pass
    return windows, np.cumsum(is_new) - 1


def _solved(be: Backend, blocks: list[np.ndarray], firsts: np.ndarray, *, may_use_host: bool) -> Windows:
    A, B, C = (be.asarray(_dense(block)) for block in blocks)
    with log.muted():
        verdict = minimal_solvent(be, Options(may_use_host=may_use_host), A, B, C)
    X, status, steps = (be.to_host(found) for found in (verdict.X, verdict.status, verdict.steps))
    return Windows(np.require(X, requirements="W"), np.array(status), np.array(steps), firsts)


def _mend(be: Backend, band: Band, windows: Windows) -> bool:
    """Look for a retry that serves the first failed window, and give it to all that failed, in place."""
    failed = np.flatnonzero(~succeeded(windows.status))
    first, others = failed[:1], failed[1:]
    for retry in _retries(band, windows.X.shape[-1]):
        status = _retry(be, band, windows, first, retry)
        if succeeded(status).all():
            if len(others) > 0:
                _retry(be, band, windows, others, retry)
            return True
        if retry.may_use_host:
            windows.status[first] = status  # the roots name the cause best
    return False


def _retries(band: Band, size: int) -> Iterator[_Retry]:
    yield _Retry(may_use_host=True)
    stride = band.bandwidth // 2 | 1  # odd, so that it meets every place within a block of 2ᵏ unknowns
    for before, after in sorted(product(range(_MOVES), repeat=2), key=sum)[1:]:
        if size + stride * (before + after) <= band.order:
            yield _Retry(stride * before, stride * after)


def _retry(be: Backend, band: Band, windows: Windows, chosen: np.ndarray, retry: _Retry) -> np.ndarray:
    """The new statuses of the `chosen` windows. Those that succeed are cut back to their size, and stored."""
    size = windows.X.shape[-1]
    wider = size + retry.before + retry.after
    firsts = np.clip(windows.firsts[chosen] - retry.before, 0, band.order - wider)
    blocks = [_diagonals(M, firsts, wider, band.bandwidth) for M in band.coefficients]
    found = _solved(be, blocks, firsts, may_use_host=retry.may_use_host)
    for new in np.flatnonzero(succeeded(found.status)):
        old = chosen[new]
        offset = windows.firsts[old] - firsts[new]
        windows.X[old] = found.X[new, offset : offset + size, offset : offset + size]
        windows.status[old] = found.status[new]
        windows.steps[old] = found.steps[new]
    return found.status


def first_failure(windows: Windows) -> tuple[Status, int] | None:
    """The status and the first row of the first window that failed."""
    failed = np.flatnonzero(~succeeded(windows.status))
    if len(failed) == 0:
        return None
    return Status(windows.status[failed[0]]), int(windows.firsts[failed[0]])


def _diagonals(M: Sparse, firsts: np.ndarray, size: int, width: int) -> np.ndarray:
    """The rows of each window, by diagonals."""
    low = firsts[0]
    high = firsts[-1] + size
    entries = slice(M.indptr[low], M.indptr[high])
    i = np.repeat(np.arange(high - low), np.diff(M.indptr[low : high + 1]))
    rows = np.zeros((high - low, 2 * width + 1), M.dtype)
    rows[i, M.indices[entries] - low - i + width] = M.data[entries]
    return rows[firsts[:, None] - low + np.arange(size)]


def _dense(diagonals: np.ndarray) -> np.ndarray:
    """Rows that are one entry too long, read at the right length, shift by one from each to the next."""
    count, size, width = diagonals.shape
    padded = np.zeros((count, size, size + width), diagonals.dtype)
    padded[..., :width] = diagonals
    skewed = padded.reshape(count, -1)[:, : size * (size + width - 1)].reshape(count, size, -1)
    return np.ascontiguousarray(skewed[..., width // 2 : width // 2 + size])
