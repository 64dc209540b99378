"""A proposal for a sparse solvent, strip after strip of rows, each at the bandwidth that it needs.

Cutting the problem off at index e disturbs X[i, j] about as much as X decays over |e − i| + |e − j| diagonals.
That depends on the midpoint of i and j alone. So each entry is taken from the window in whose core its midpoint
lies, and a core needs a margin of only half the bandwidth on either side.
"""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from qme_backends import HOST, Backend

from .._batch import Status, log, memory
from .._linalg import Sparse
from .band import Band
from .windows import FIRST_BANDWIDTH, first_failure, solve_windows, unchecked_window

_BATCH_ENTRIES = 2**19  # in each stack of windows: enough to fill a device, and still within a processor's cache
_PILOT = 4  # windows that try a new bandwidth out
_GRAIN = 8  # bandwidths are multiples of this, since few distinct ones mean few compilations
_MOST_GROWTH = 3  # in one try, as the decay that foretells a bandwidth is only extrapolated
_HEADROOM = 1.25  # a strip that narrows keeps this much more than it needed
_SLOWEST_DECAY = 1e-3  # for each diagonal, so that a solvent with none still needs a finite bandwidth
_UNCHECKED_NOISE = 1024  # in eps: what rounding may leave far from the diagonal of an iterate that was not refined


class Limits(NamedTuple):
    cutoff: float  # entries that add up to this share of ‖X‖ may be dropped
    widest: int
    may_give_up: bool  # whether to give up as soon as more than `widest` is foretold


class Obstacle(NamedTuple):
    status: Status
    detail: str


class Sweep(NamedTuple):
    X: Sparse  # the rows that were not reached are empty
    steps: int  # the most that a window took
    obstacle: Obstacle | None = None


class _Strip(NamedTuple):
    rows: Sparse
    steps: int
    needed: float  # the bandwidth beyond which the windows' entries are negligible


class _TooNarrow(NamedTuple):
    needed: float
    row: int  # the first of the window that decays most slowly


def sweep(be: Backend, band: Band, limits: Limits) -> Sweep:
    n = band.order

    def allowed(bandwidth: float) -> int:
        wanted = max(bandwidth, 2 * band.bandwidth, 1)
        return min(limits.widest, _GRAIN * math.ceil(wanted / _GRAIN))

    strips: list[_Strip] = []
    obstacle = None
    row = 0
    bandwidth = allowed(FIRST_BANDWIDTH)
    most_windows = _PILOT
    while row < n and obstacle is None:
        found = _solve_strip(be, band, limits.cutoff, row, bandwidth, most_windows)
        if isinstance(found, Obstacle):
            obstacle = found
        elif isinstance(found, _Strip):
            if len(strips) == 1:  # the first strip after the pilot
                _require_room(found.rows, n)
            strips.append(found)
            row += found.rows.shape[0]
            log.info(f"band: {row} of {n} rows done, at bandwidth {bandwidth}")
            most_windows = n
            if found.needed < bandwidth / 2:
                bandwidth = allowed(_HEADROOM * found.needed)
        elif _may_widen(be, band, bandwidth, limits, found):
            bandwidth = allowed(min(found.needed + 1, _MOST_GROWTH * bandwidth))
            log.info(f"band: widening to bandwidth {bandwidth}, for the rows near {found.row}")
            most_windows = _PILOT
        else:
            obstacle = _no_decay(band, limits, found)

    unreached = scipy.sparse.csr_array((n - row, n), dtype=band.B.dtype)
    X = scipy.sparse.vstack([*(strip.rows for strip in strips), unreached], format="csr")
    return Sweep(X, max((strip.steps for strip in strips), default=0), obstacle)


def _may_widen(be: Backend, band: Band, bandwidth: int, limits: Limits, found: _TooNarrow) -> bool:
    if bandwidth >= limits.widest or 2 * bandwidth >= band.order:
        return False
    if found.needed <= limits.widest:
        return True
    return not (limits.may_give_up or _spreads_too_far(be, band, bandwidth, limits, found.row))


def _spreads_too_far(be: Backend, band: Band, bandwidth: int, limits: Limits, row: int) -> bool:
    """Whether the widest window would be too narrow. The decay so far cannot tell, as it may set in further out."""
    size = min(2 * limits.widest, band.order)
    log.info(f"band: the solvent decays slowly near row {row}; trying a window of {size} rows there")
    first = int(np.clip(row + bandwidth - size // 2, 0, band.order - size))
    X = unchecked_window(be, band, first, size)
    if not np.isfinite(X).all():
        # It has overflowed on its way out, unless the iteration breaks down in a narrow window too.
        return bool(np.isfinite(unchecked_window(be, band, row, 2 * bandwidth)).all())
    cutoff = max(limits.cutoff, _UNCHECKED_NOISE * np.finfo(X.dtype).eps)
    return not _is_held(cutoff, size // 2, X)


def _no_decay(band: Band, limits: Limits, found: _TooNarrow) -> Obstacle:
    detail = (
        f"max_bandwidth={limits.widest}; the coefficients have a bandwidth of {band.bandwidth}, and near row "
        f"{found.row} the solvent would need about {found.needed:.0f} or more"
    )
    return Obstacle(Status.NO_DECAY, detail)


def _require_room(rows: Sparse, n: int) -> None:
    """The strips and the X that is joined from them exist together."""
    needed = 2 * (rows.data.nbytes + rows.indices.nbytes) * n / rows.shape[0]
    memory.require_bytes(HOST, needed, f"the sparse solvent at n = {n}", "Loosen tol, or use float32")


def _solve_strip(
    be: Backend, band: Band, cutoff: float, first_row: int, bandwidth: int, most_windows: int
) -> _Strip | _TooNarrow | Obstacle:
    """Rows from `first_row` on, as many as one batch of windows yields."""
    n = band.order
    core = 2 * ((bandwidth + 1) // 2)
    size = 2 * core
    if size >= n:
        return _TooNarrow(needed=n, row=first_row)
    count = min(max(2, _BATCH_ENTRIES // size**2), (n - first_row) // core + 3, most_windows)
    firsts = np.clip(first_row - core + core * np.arange(count), 0, n - size)

    windows, distinct = solve_windows(be, band, firsts, size, partial(_is_held, cutoff, bandwidth))
    failure = first_failure(windows)
    if failure is not None:
        status, row = failure
        return Obstacle(status, f"in the window at row {row}")
    needed, slowest = _needed_bandwidth(windows.X, cutoff, bandwidth)
    if needed > bandwidth:
        return _TooNarrow(needed, int(windows.firsts[slowest]))

    # Entry (i, j) of window w is at w size² + (i − f) size + (j − f) in X, where f is the window's first row.
    last_row = min(first_row + (count - 1) * core, n)
    corners = distinct * size**2 + (first_row - firsts) * (size + 1)
    window, place = _layout(last_row - first_row, int(needed), core, count)
    diagonals = windows.X.reshape(-1).take(corners.take(window) + place, mode="clip")
    return _Strip(_as_rows(diagonals, first_row, n, cutoff), int(windows.steps.max()), needed)


@lru_cache(maxsize=1)
def _layout(rows: int, width: int, core: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each row of a strip and each diagonal, the window of the entry and its place from the strip's corner."""
    i = np.arange(rows)[:, None]
    j = i + np.arange(-width, width + 1)
    midpoint = (i + j) // 2
    window = np.clip((midpoint + core // 2) // core, 0, count - 1)
    return window, i * 2 * core + j


def _as_rows(diagonals: np.ndarray, first_row: int, n: int, cutoff: float) -> Sparse:
    count, length = diagonals.shape
    width = length // 2
    index = scipy.sparse.get_index_dtype(maxval=max(n + width, diagonals.size))
    columns = np.arange(first_row, first_row + count, dtype=index)[:, None] + np.arange(-width, width + 1, dtype=index)
    if first_row < width or first_row + count + width > n:
        diagonals[(columns < 0) | (columns >= n)] = 0
    # The outermost diagonals were needed for some rows only.
    sizes = np.abs(diagonals)
    is_kept = sizes > cutoff / length * sizes.max(axis=1, keepdims=True)
    pointers = np.r_[0, np.cumsum(np.count_nonzero(is_kept, axis=1))].astype(index)
    return scipy.sparse.csr_array((diagonals[is_kept], columns[is_kept], pointers), (count, n))


def _is_held(cutoff: float, bandwidth: int, X: np.ndarray) -> bool:
    return _needed_bandwidth(X, cutoff, bandwidth)[0] <= bandwidth


def _needed_bandwidth(X: np.ndarray, cutoff: float, tried: int) -> tuple[float, int]:
    """The bandwidth that holds all but `cutoff` of each window's norm, and the window that needs most.

    Beyond the bandwidth that was `tried` the corners of a window are felt, so there the decay is extrapolated.
    """
    tails = _tails(X)
    needs = np.sum(tails[:, 1:] > cutoff * tails[:, :1], axis=1)
    slowest = int(needs.argmax())
    if needs[slowest] <= tried:
        return int(needs[slowest]), slowest
    whole, half, end = tails[slowest, [0, tried // 2, tried]].tolist()
    decay = max(math.log(half / end), _SLOWEST_DECAY) / (tried - tried // 2)
    return max(tried + math.log(end / whole / cutoff) / decay, tried + 1), slowest


def _tails(X: np.ndarray) -> np.ndarray:
    """For each window and each k, the sum of the largest entries of the diagonals that are k or more from the main."""
    count, n, _ = X.shape
    # Reversed rows that are one entry too long, read at the right length, put each diagonal in a column.
    padded = np.zeros((count, n, 2 * n), X.real.dtype)
    padded[..., :n] = np.abs(X)[:, ::-1]
    largest = padded.reshape(count, -1)[:, : n * (2 * n - 1)].reshape(count, n, -1).max(axis=1)
    both_sides = largest[:, n - 1 :] + largest[:, n - 1 :: -1]
    both_sides[:, 0] /= 2
    return np.cumsum(both_sides[:, ::-1], axis=1)[:, ::-1]
