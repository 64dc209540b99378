"""When a solve that was not asked for a sparse X goes by the band all the same."""

import math

import numpy as np

from qme_backends import Array, Backend

from .._banded import Band, BandAnswer, as_band, solve_band
from .._batch import memory, succeeded
from .._linalg import is_column, real_dtype
from .._solvent import Climbed, Equation, Options, Outcome, Problem, Solvents, Structure, working_set

_BAND_SHARE = 8  # the band is the cheaper way while X's bandwidth is below n over this
_BAND_GROWTH = 8  # and X's bandwidth is seldom less than this many times the coefficients'
_WIDEST_BAND = 512  # beyond this the windows are large dense problems themselves


def try_band(be: Backend, options: Options, band: Band) -> BandAnswer | None:
    """The band's answer; None if a dense solve is expected to be cheaper, or if the band is too wide to try."""
    if not memory.fits(be, working_set(options, band.order).usual * band.order**2 * band.B.dtype.itemsize):
        is_banded = band.bandwidth <= _WIDEST_BAND
        return solve_band(be, band, options.control.tol, _WIDEST_BAND, is_thrifty=True) if is_banded else None
    widest = min(band.order // _BAND_SHARE, _WIDEST_BAND)
    if _BAND_GROWTH * band.bandwidth > widest:
        return None
    return solve_band(be, band, options.control.tol, widest, is_thrifty=True)


def suits_band(be: Backend, options: Options, structure: Structure, problem: Problem) -> bool:
    if not (structure.is_sparse and options.allows_band and options.control.tol is None):
        return False
    return problem.given.B.ndim == 2 and be.can_read(problem.given.B)


def by_band(be: Backend, options: Options, problem: Problem) -> Solvents | None:
    """For dense arrays that are mostly zero; None unless the band succeeds."""
    X = _dense_from_band(be, options, problem.given)
    if X is None:
        return None
    if not options.dual:
        return Solvents(X, None)
    Y = _dense_from_band(be, options, problem.given.dual())
    return None if Y is None else Solvents(X, Y)


def _dense_from_band(be: Backend, options: Options, eq: Equation) -> Climbed | None:
    A, B, C = (be.to_host(M[..., 0] if is_column(M) else M) for M in eq.coefficients)
    found = try_band(be, options, as_band(A, B, C, len(B), B.dtype))
    if found is None or not succeeded(found.verdict.status):
        return None

    def sent(value: np.generic, dtype: object) -> Array:
        return be.full((), value.item(), dtype)

    real = real_dtype(be, eq.B)
    verdict = found.verdict._replace(
        X=be.asarray(found.verdict.X.toarray()),
        status=sent(found.verdict.status, be.xp.int32),
        residual=sent(found.verdict.residual, real),
        error=sent(found.verdict.error, real),
    )
    outcome = Outcome(verdict, sent(found.steps, be.xp.int32), history=None, moduli=be.full((2,), math.nan, real))
    return Climbed(outcome, may_have_failed=False)
