"""Dense solvents of overlapping windows of a banded problem, in batches.

A window that equals the one before it, as along any uniform stretch, is not solved again. A window can fail only
because of where it was cut off, since a cut may bind a state of its own. So its cuts are moved before the problem is
blamed.
"""

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from qme_backends import Backend

from .._batch import Status, log, succeeded
from .._linalg import Sparse
from .._solvent import Control, Options, minimal_solvent, set_up
from .band import Band

FIRST_BANDWIDTH = 24  # which holds a solvent that falls by a factor of five with each diagonal
_MOVES = 6  # places tried for each of the two cuts: all that there are, in a chain whose period is no longer
_UNCHECKED_STEPS = 12  # of doubling, which follow paths through thousands of sites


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


def solve_windows(
    be: Backend, band: Band, firsts: np.ndarray, size: int, is_held: Callable[[np.ndarray], bool]
) -> tuple[Windows, np.ndarray]:
    """The distinct windows, and the place among them of each that was asked for.

    It stops at the first window that nothing mends. If one is mended but its X fails `is_held`, all must widen, and
    that one comes back alone.
    """
    blocks = [_diagonals(M, firsts, size, band.bandwidth) for M in band.coefficients]
    is_new = np.zeros(len(firsts), bool)
    is_new[0] = True
    for block in blocks:
        is_new[1:] |= (block[1:] != block[:-1]).any(axis=(1, 2))
    windows = _solved(be, [block[is_new] for block in blocks], firsts[is_new], may_use_host=False)
    while not succeeded(windows.status).all():
        failed = np.flatnonzero(~succeeded(windows.status))
        first, others = failed[:1], failed[1:]
        retry = _mend(be, band, windows, first)
        if retry is None:
            break
        if not is_held(windows.X[first]):
            return Windows(*(field[first] for field in windows)), np.zeros(len(firsts), int)
        if len(others) > 0:
            _retry(be, band, windows, others, retry)
    return windows, np.cumsum(is_new) - 1


def unchecked_window(be: Backend, band: Band, first: int, size: int) -> np.ndarray:
    """A stack of one iterate. It shows how far the solvent spreads at least, without the cost of verifying it."""
    A, B, C = (be.asarray(_dense(_diagonals(M, np.array([first]), size, band.bandwidth))) for M in band.coefficients)
    with log.muted(), be.scope():
        task, problem = set_up(be, Options(), A, B, C)
        proposal = task.options.iteration.propose(be, problem, Control(max_iter=_UNCHECKED_STEPS))
        return be.to_host(problem.to_given(proposal.X))


def _solved(be: Backend, blocks: list[np.ndarray], firsts: np.ndarray, *, may_use_host: bool) -> Windows:
    A, B, C = (be.asarray(_dense(block)) for block in blocks)
    with log.muted():
        verdict = minimal_solvent(be, Options(may_use_host=may_use_host), A, B, C)
    X, status, steps = (be.to_host(found) for found in (verdict.X, verdict.status, verdict.steps))
    return Windows(np.require(X, requirements="W"), np.array(status), np.array(steps), firsts)


def _mend(be: Backend, band: Band, windows: Windows, chosen: np.ndarray) -> _Retry | None:
    """The retry that serves one failed window, which is mended in place."""
    size = windows.X.shape[-1]
    failure = _failure_within(be, band, int(windows.firsts[chosen[0]]), size)
    if failure is not None:
        windows.status[chosen], windows.firsts[chosen] = failure
        return None
    for retry in _retries(band, size):
        way = "with a Schur form" if retry.may_use_host else "with other cuts"
        log.info(f"band: trying the window at row {windows.firsts[chosen[0]]} again, {way}")
        status = _retry(be, band, windows, chosen, retry)
        if succeeded(status).all():
            return retry
        if retry.may_use_host:
            windows.status[chosen] = status  # the roots name the cause best
    return None


def _failure_within(be: Backend, band: Band, first: int, size: int) -> tuple[Status, int] | None:
    """That of a narrow window inside a wide one. No cut mends it, and the search for one would be slow."""
    narrow = max(2 * FIRST_BANDWIDTH, 4 * band.bandwidth)
    if size <= 2 * narrow:
        return None
    firsts = np.arange(first, first + size - narrow + 1, narrow // 2)
    windows, _ = solve_windows(be, band, firsts, narrow, is_held=lambda X: True)
    return first_failure(windows)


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
