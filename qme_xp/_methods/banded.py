"""A sparse solvent, strip after strip, each at the bandwidth that it needs."""

import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from qme_backends import HOST, Array, Backend

from .._accuracy.banded import whole_residual
from .._accuracy.verifier import ROUNDING, Demand, accepts
from .._equation.band import Band
from .._equation.problem import Residual
from .._equation.results import Solution, Status
from .windows import Strip, Windows, solve_strip

_LOG = logging.getLogger(__name__)
_PILOT = 4  # windows that try a new bandwidth out


class Sweep(NamedTuple):
    X: Any  # in the band's order. The rows that were not reached are empty
    status: Status
    steps: int
    detail: str
    residual: Any = math.nan


def by_windows(
    be: Backend,
    solve: Callable[[Array, Array, Array], Solution],
    band: Band,
    tol: float | None,
    widest: int,
    thrifty: bool,
) -> Sweep:
    """`solve` takes a stack of windows. A `thrifty` sweep gives up once it expects to need more than `widest`."""
    demand = Demand(float(np.finfo(band.B.dtype).eps), tol)
    for sharp in (False, True):  # a cheap bound on the radii nearly always shows the gap
        sweep, strips = _sweep(Windows(be, solve, max(demand.eps, (tol or 0) / 8), sharp), band, widest, thrifty)
        gaps = [strip.gap for strip in strips if strip.gap]
        if sweep.status or not gaps or max(gap.inner for gap in gaps) < min(gap.outer for gap in gaps):
            break
    else:
        sweep = sweep._replace(status=Status.NOT_MINIMAL, detail="the gap lies at different moduli along the diagonal")
    del strips
    if sweep.status and thrifty:
        return sweep
    residual = whole_residual(band, sweep.X)
    if not sweep.status and not accepts(demand, Residual(residual, residual), 0.0, ROUNDING):
        sweep = sweep._replace(status=Status.INACCURATE, detail=f"the residual of the whole X is {residual:.1e}")
    return sweep._replace(residual=residual)


def _sweep(windows: Windows, band: Band, widest: int, thrifty: bool) -> tuple[Sweep, list[Strip]]:
    n, pieces = band.B.shape[0], []
    strips: list[Strip] = []
    row, status, detail, most = 0, Status.CONVERGED, "", float(_PILOT)
    if names := [name for name, M in zip("ABC", band[:3], strict=True) if not np.isfinite(M.data).all()]:
        status, detail = Status.NONFINITE_INPUT, f"in {' and '.join(names)}"

    def rounded(bandwidth: float) -> int:
        """Few distinct widths mean few compilations."""
        return min(widest, 8 * math.ceil(max(bandwidth, 2 * band.reach, 1) / 8))

    bandwidth = rounded(24)
    while row < n and not status:
        _LOG.debug("row %d of %d, bandwidth %d", row, n, bandwidth)
        strip = solve_strip(windows, band, row, bandwidth, most)
        if strip.status:
            status, detail = strip.status, f"in the window at row {strip.trouble}"
        elif strip.rows is not None:
            if len(strips) == 1:
                _check_memory(strip.rows, n)
            pieces.append(strip.rows)
            strips.append(strip._replace(rows=None))
            row, most = row + strip.rows.shape[0], math.inf
            bandwidth = rounded(1.25 * strip.needed) if strip.needed < bandwidth / 2 else bandwidth
        elif bandwidth < widest and not (thrifty and strip.needed > widest):
            bandwidth, most = rounded(min(strip.needed + 1, 3 * bandwidth)), _PILOT
        else:
            status = Status.NO_DECAY
            detail = (
                f"max_bandwidth={widest}; the coefficients have a bandwidth of {band.reach}, and near row "
                f"{strip.trouble} the solvent would need about {strip.needed:.0f} or more"
            )

    pieces.append(scipy.sparse.csr_array((n - row, n), dtype=band.B.dtype))
    X = scipy.sparse.vstack(pieces, format="csr")
    return Sweep(X, status, max((strip.steps for strip in strips), default=0), detail), strips


def _check_memory(rows: Any, n: int) -> None:
    """The strips and the X that is joined from them exist together."""
    needed = 2 * (rows.data.nbytes + rows.indices.nbytes) * n / rows.shape[0]
    if needed > (free := HOST.free_memory()):
        raise MemoryError(
            f"the sparse solvent at n = {n} needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            "are free. Loosen tol, or use float32"
        )
