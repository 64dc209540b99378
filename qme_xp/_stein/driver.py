"""W D + A D Q = F: doubling with an error bound, then iterative refinement, then a method that is stable."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from qme_backends import HOST, Array, Backend

from .._batch import Pending, Status, for_each_member, memory, succeeded
from .._linalg import (
    EPS,
    NARROWEST_GAP,
    LowRank,
    balancing_factor,
    compiled,
    dense,
    each,
    epsilon,
    exponents,
    first_that_holds,
    has,
    ldexp,
    norm_inf,
    power_of_two,
    spectral_bound,
    times_right,
    to_double,
    triangular,
)
from .check import SteinVerdict, bound_linear, refine_linear
from .equation import Linear
from .series import sum_series

_DATA_ROUNDING = 8  # in eps. Spectral radii whose product is closer to one than this may only have been rounded so
_LEAST_EXPONENT = -(2**12)  # below that of any number, in any units


class _Stein(NamedTuple):
    """The same equation as D = P D Q + Z F."""

    P: Array | LowRank
    Z: Array | None  # W⁻¹

    def right_side(self, be: Backend, F: Array) -> Array:
        return F if self.Z is None else be.matmul(self.Z, F)

    def correction(self, be: Backend, Q: Array, residual: Array, *, is_doubled: bool = False) -> tuple[Array, Array]:
        series = sum_series(be, self.P, self.right_side(be, residual), Q, in_doubled_precision=is_doubled)
        return series.D, series.log_ratio


def solve_linear(be: Backend, left: Linear, F: Array, *, may_use_host: bool) -> tuple[SteinVerdict, Array]:
    """D, if the spectral radii of W⁻¹ A and Q have a product below one, and the steps of the first attempt.

    The left side must be finite.
    """
    # What underflows in scaling is harmless to doubling, which gives up on powers that are large enough to revive it.
    size = each(power_of_two(be, norm_inf(be, F)))  # keeps the squares in range
    scaled = (_of_one_size(be, left)[0], F / size)
    stein, best, steps = _by_doubling(be, *scaled)
    best = be.repair(has(best.status, Pending.REFINEMENT), partial(_refined, be), (*scaled, stein, best), best)

    retry = ~succeeded(best.status) & (norm_inf(be, F) < math.inf)
    if not may_use_host:
        best = be.repair(retry, partial(_in_doubled_precision, be), (*scaled, stein, best), best)
    best = best._replace(D=best.D * size)
    if may_use_host:
        best = be.repair(retry, partial(_on_host, be), (retry, left, F, best), best)
    return best, steps


@compiled
def _of_one_size(be: Backend, left: Linear) -> tuple[Linear, Array | None]:
    """Stein's equation with A and Q scaled to one size, and the factor that A took. A derivative's is so already."""
    if left.W is not None:
        return left, None
    balance = balancing_factor(be, norm_inf(be, left.A), norm_inf(be, left.Q))
    return Linear(None, left.A * each(balance), left.Q / each(balance)), balance


@compiled
def _by_doubling(be: Backend, left: Linear, F: Array) -> tuple[_Stein, SteinVerdict, Array]:
    xp = be.xp
    stein = _as_stein(be, left)
    series = sum_series(be, stein.P, stein.right_side(be, F), left.Q, with_bound=True)
    amplification = series.bound if stein.Z is None else series.bound * spectral_bound(be, stein.Z)
    steps = xp.astype(xp.round(xp.log2(2 * series.terms)), xp.int32)
    return stein, bound_linear(be, left, F, series, amplification), steps


def _as_stein(be: Backend, left: Linear) -> _Stein:
    A = left.A
    if left.W is None:
        return _Stein(LowRank(-A.left, A.right) if isinstance(A, LowRank) else -A, Z=None)
    Z = be.inv(left.W)
    return _Stein(LowRank(-be.matmul(Z, A.left), A.right) if isinstance(A, LowRank) else -times_right(be, Z, A), Z)


@compiled
def _refined(be: Backend, left: Linear, F: Array, stein: _Stein, earlier: SteinVerdict) -> SteinVerdict:
    return refine_linear(be, epsilon(be, F), left, F, earlier, partial(stein.correction, be, left.Q))


@compiled
def _in_doubled_precision(be: Backend, left: Linear, F: Array, stein: _Stein, earlier: SteinVerdict) -> SteinVerdict:
    solve = partial(stein.correction, be, left.Q, is_doubled=True)
    # The first correction of zero is the solution itself.
    verdict = refine_linear(be, epsilon(be, F), left, F, earlier._replace(D=be.xp.zeros_like(F)), solve)
    has_diverged = ~(norm_inf(be, verdict.D) < math.inf)
    return verdict._replace(status=first_that_holds(be, [(has_diverged, Status.UNSTABLE)], verdict.status))


def _on_host(be: Backend, wanted: Array, left: Linear, F: Array, earlier: SteinVerdict) -> SteinVerdict:
    memory.require_on_host(max(F.shape[-2:]), "two Schur forms")
    return for_each_member(be, wanted, _by_schur_forms, (left, F, earlier), earlier)


def _by_schur_forms(left: Linear, F: np.ndarray, earlier: SteinVerdict) -> SteinVerdict:
    """One member as the caller gave it, in double precision."""
    eps = epsilon(HOST, F)
    W = None if left.W is None else to_double(HOST, left.W)
    A, Q, F = (to_double(HOST, M) for M in (dense(HOST, left.A), dense(HOST, left.Q), F))

    # Schur forms are right in norm only, so they are taken of balanced matrices. A derivative has a balanced W already.
    rows = _balancing(A) if W is None else np.zeros(len(A), int)
    columns = _balancing(Q)
    balanced = Linear(W, ldexp(A, rows - rows[:, None]), ldexp(Q, columns - columns[:, None]))
    balanced, balance = _of_one_size(HOST, balanced)
    units = rows[:, None] - columns  # the powers of two that take D back to the caller's units
    units += int(np.max(exponents(F) - units, where=F != 0, initial=_LEAST_EXPONENT))
    F = ldexp(F, -units)

    form = triangular(balanced.W, dense(HOST, balanced.A), dense(HOST, balanced.Q))
    radii = form.radii()
    given_radii = radii if balance is None else radii * [1 / balance, balance]
    verdict = earlier._replace(log_ratio=np.log(radii.prod()), radii=given_radii)
    if W is None and not radii.prod() < 1 - max(NARROWEST_GAP * EPS, _DATA_ROUNDING * eps):
        return verdict._replace(status=np.int32(Status.UNSTABLE))

    def solve(residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return form.solve(residual), verdict.log_ratio

    start = verdict._replace(D=form.solve(F))
    found = refine_linear(HOST, eps, balanced, F, start, solve, weights=np.exp2(units - units.max()))
    return found._replace(D=ldexp(found.D, units))


def _balancing(M: np.ndarray) -> np.ndarray:
    """The powers of two of a diagonal similarity."""
    gebal = scipy.linalg.get_lapack_funcs("gebal", (M,))
    *_, units, _ = gebal(M, scale=True, permute=False)
    return np.log2(units).round().astype(int)
