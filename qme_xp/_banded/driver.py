"""The banded solver. It sits above the dense engine: windows propose, and the verifier judges the whole X."""

import time
from typing import NamedTuple

import numpy as np
import scipy.sparse

from qme_backends import HOST, Backend

from .._batch import Demand, Status, log, succeeded
from .._linalg import EPS, first_nonfinite
from .._solvent import Control, Options, Verdict, progress, solve_stack
from .band import Band
from .check import refuse_band, verify_band
from .scaling import scale_band
from .strips import Limits, sweep

_TOL_SHARE = 8  # what the windows drop is this many times less than tol, which leaves room for what they cut off
_CAREFUL_BITS = 4  # a second sweep drops entries that are smaller by this many bits
_MOST_SPREAD_BITS = 128  # and by the spread of the units, up to this


class BandAnswer(NamedTuple):
    verdict: Verdict  # on the host, with a sparse X in the caller's order
    steps: np.int32
    detail: str = ""  # where and how it failed


def solve_band(be: Backend, band: Band, tol: float | None, widest: int, *, is_thrifty: bool) -> BandAnswer:
    """An X of bandwidth `widest` at most, with the windows solved on `be`.

    A thrifty caller has the dense engine to turn to, so the solve gives up once it expects to need more.
    """
    since = time.perf_counter()
    progress.started("band")
    with HOST.scope():
        answer = _by_windows(be, band, tol, widest, is_thrifty)
    status = answer.verdict.status
    progress.ended(HOST, "band", since, None, answer.verdict, answer.steps)

    is_one_window = band.order <= 2 * (widest + 1) and not is_thrifty
    if is_one_window and not (succeeded(status) or status == Status.NONFINITE_INPUT):
        whole = _as_one_window(be, band, tol)
        # Where both fail alike, the windows can say in which rows.
        answer = answer if whole.verdict.status == status else whole
    return answer._replace(verdict=answer.verdict._replace(X=band.restored(answer.verdict.X)))


def _by_windows(be: Backend, band: Band, tol: float | None, widest: int, is_thrifty: bool) -> BandAnswer:
    dtype = band.B.dtype
    demand = Demand(float(np.finfo(dtype).eps), tol)
    names = [name for name, M in zip("ABC", band.coefficients, strict=True) if not np.isfinite(M.data).all()]
    if len(names) > 0:
        entries = ", ".join(first_nonfinite(name, band.restored(getattr(band, name))) for name in names)
        empty = scipy.sparse.csr_array(band.B.shape, dtype=dtype)
        return BandAnswer(refuse_band(band, empty, Status.NONFINITE_INPUT), np.int32(0), entries)

    cutoff = demand.eps if tol is None else max(demand.eps, tol / _TOL_SHARE)
    first = _attempt(be, demand, band, dtype, Limits(cutoff, widest, is_thrifty))
    status = first.verdict.status
    was_rough = cutoff > EPS
    if not (status == Status.INACCURATE or (status == Status.NOT_MINIMAL and was_rough)):
        return first

    # The proof may need more digits than the answer does, and the caller's units may magnify what was dropped.
    exponents = scale_band(band).exponents
    spread_bits = 0 if exponents is None else min(int(np.ptp(exponents)), _MOST_SPREAD_BITS)
    careful = Limits(EPS * 2.0 ** -(_CAREFUL_BITS + spread_bits), widest, is_thrifty)
    second = _attempt(be if be.has_double() else HOST, demand, band, np.result_type(dtype, np.float64), careful)
    return first if second.verdict.status == Status.NO_DECAY else second


def _attempt(be: Backend, demand: Demand, band: Band, working_dtype: np.dtype, limits: Limits) -> BandAnswer:
    scaled = scale_band(band.astype(working_dtype))
    X, steps, obstacle = sweep(be, scaled.band, limits)
    if obstacle is not None:
        unfinished = scaled.to_given(X).astype(band.B.dtype, copy=False)
        return BandAnswer(refuse_band(band, unfinished, obstacle.status), np.int32(steps), obstacle.detail)
    log.info("band: verifying the whole X")
    verdict = verify_band(demand, band, scaled, X)
    return BandAnswer(verdict, np.int32(steps), f"the residual of the whole X is {verdict.residual:.1e}")


def _as_one_window(be: Backend, band: Band, tol: float | None) -> BandAnswer:
    A, B, C = (be.asarray(M.toarray()) for M in band.coefficients)
    outcome = solve_stack(be, Options(control=Control(tol=tol)), A, B, C)
    verdict = Verdict._make(be.to_host(field)[()] for field in outcome.verdict)
    return BandAnswer(verdict._replace(X=scipy.sparse.csr_array(verdict.X)), np.int32(be.to_host(outcome.steps)))
