"""The banded solver. Windows propose, and the check judges the whole X."""

import numpy as np
import scipy.sparse

from qme_backends import HOST, Backend, map_arrays

from .._batch import Demand, Status, log, succeeded
from .._linalg import EPS, first_nonfinite_entry
from .._solvent import Control, Options, Verdict, minimal_solvent, progress
from .band import Band
from .check import check_band, refuse_band
from .scaling import scale_band
from .strips import Limits, sweep

_TOL_SHARE = 8  # what the windows drop is this many times less than tol, which leaves room for what they cut off
_CAREFUL_BITS = 4  # a second sweep drops entries that are smaller by this many bits
_MOST_SPREAD_BITS = 128  # and by the spread of the units, up to this


def solve_band(be: Backend, band: Band, tol: float | None, widest: int, *, may_give_up: bool) -> tuple[Verdict, str]:
    """The verdict on a sparse X of bandwidth `widest` at most, and where and how it failed, if it did.

    The windows are solved on `be`, and the verdict is on the host, in the caller's order. A caller that can turn to
    the dense solver lets it give up as soon as it expects to need more.
    """
    since = progress.started("band")
    with HOST.scope():
        verdict, detail = _by_windows(be, band, tol, widest, may_give_up)
    progress.ended(HOST, "band", since, verdict)

    is_one_window = band.order <= 2 * (widest + 1) and not may_give_up
    if is_one_window and not (succeeded(verdict.status) or verdict.status == Status.NONFINITE_INPUT):
        whole = _as_one_window(be, band, tol)
        if whole.status != verdict.status:  # where both fail alike, the windows can say in which rows
            verdict = whole
            detail = ""
    return verdict._replace(X=band.restored(verdict.X)), detail


def _by_windows(be: Backend, band: Band, tol: float | None, widest: int, may_give_up: bool) -> tuple[Verdict, str]:
    dtype = band.B.dtype
    demand = Demand(float(np.finfo(dtype).eps), tol)
    names = [name for name, M in zip("ABC", band.coefficients, strict=True) if not np.isfinite(M.data).all()]
    if len(names) > 0:
        entries = ", ".join(first_nonfinite_entry(name, band.restored(getattr(band, name))) for name in names)
        empty = scipy.sparse.csr_array(band.B.shape, dtype=dtype)
        return refuse_band(band, empty, Status.NONFINITE_INPUT, steps=0), entries

    cutoff = demand.eps if tol is None else max(demand.eps, tol / _TOL_SHARE)
    first, detail = _attempt(be, demand, band, dtype, Limits(cutoff, widest, may_give_up))
    status = first.status
    was_rough = cutoff > EPS
    if not (status == Status.INACCURATE or (status == Status.NOT_MINIMAL and was_rough)):
        return first, detail

    # The proof may need more digits than the answer does, and the caller's units may magnify what was dropped.
    exponents = scale_band(band).exponents
    spread_bits = 0 if exponents is None else min(int(np.ptp(exponents)), _MOST_SPREAD_BITS)
    careful = Limits(EPS * 2.0 ** -(_CAREFUL_BITS + spread_bits), widest, may_give_up)
    second, second_detail = _attempt(
        be if be.device_info.has_double else HOST, demand, band, np.result_type(dtype, np.float64), careful
    )
    return (first, detail) if second.status == Status.NO_DECAY else (second, second_detail)


def _attempt(be: Backend, demand: Demand, band: Band, working_dtype: np.dtype, limits: Limits) -> tuple[Verdict, str]:
    scaled = scale_band(band.astype(working_dtype))
    X, steps, obstacle = sweep(be, scaled.band, limits)
    if obstacle is not None:
        unfinished = scaled.to_given(X).astype(band.B.dtype, copy=False)
        return refuse_band(band, unfinished, obstacle.status, steps), obstacle.detail
    log.info("band: checking the whole X")
    verdict = check_band(demand, band, scaled, X, steps)
    return verdict, f"the residual of the whole X is {verdict.residual:.1e}"


def _as_one_window(be: Backend, band: Band, tol: float | None) -> Verdict:
    A, B, C = (be.asarray(M.toarray()) for M in band.coefficients)
    verdict = minimal_solvent(be, Options(control=Control(tol=tol)), A, B, C)
    verdict = map_arrays(lambda field: be.to_host(field)[()], verdict)
    return verdict._replace(X=scipy.sparse.csr_array(verdict.X))
