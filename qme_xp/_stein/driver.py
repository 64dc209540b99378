"""W D + A D Q = F: doubling with an error bound, then iterative refinement, then a method that is stable."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qme_backends import HOST, Array, Backend

from .. import _crossovers as crossovers
from .._batch import Fallback, Pending, Status, for_each_member, memory, succeeded
from .._linalg import (
    EPS,
    NARROWEST_GAP,
    LowRank,
    balancing_factor,
    compiled,
    dense,
    each,
    epsilon,
    first_that_holds,
    has,
    norm_inf,
    power_of_two,
    smallest_normal,
    spectral_bound,
    times_right,
    to_double,
    triangular,
)
from .balancing import balanced
from .check import SteinVerdict, bound_linear, refine_linear
from .equation import Linear
from .series import sum_series

_DATA_ROUNDING = 8  # in eps. Spectral radii whose product is closer to one than this may only have been rounded so


class _Stein(NamedTuple):
    """The same equation as D = P D Q + Z F."""

    P: Array | LowRank
    Z: Array | None  # W⁻¹

    def right_side(self, be: Backend, F: Array) -> Array:
        return F if self.Z is None else be.matmul(self.Z, F)

    def correction(self, be: Backend, Q: Array, residual: Array, *, is_doubled: bool = False) -> tuple[Array, Array]:
        series = sum_series(be, self.P, self.right_side(be, residual), Q, in_doubled_precision=is_doubled)
        return series.D, series.log_ratio


def solve_linear(be: Backend, left: Linear, F: Array, *, fallback: Fallback) -> tuple[SteinVerdict, Array]:
    """D, if the spectral radii of W⁻¹ A and Q have a product below one, and the steps of the first attempt.

    The left side must be finite.
    """
    size, *scaled = _scaled(be, left, F)
    stein, best, steps = _by_doubling(be, *scaled)
    best = be.repair(has(best.status, Pending.REFINEMENT), partial(_refined, be), (*scaled, stein, best), best)

    retry = ~succeeded(best.status) & (norm_inf(be, F) < math.inf)
    best = best._replace(D=best.D * size)
    if fallback is Fallback.EAGER and max(F.shape[-2:]) <= crossovers.QZ_MAX_ORDER:
        best = be.repair(retry, partial(_on_host, be), (retry, left, F, best), best)
    else:
        best = be.repair(retry, partial(_in_doubled_precision, be), (left, F, best), best)
    return best, steps


def first_attempt(be: Backend, left: Linear, F: Array) -> tuple[SteinVerdict, Array]:
    """The same with no fallback."""
    size, *scaled = _scaled(be, left, F)
    _, verdict, steps = _by_doubling(be, *scaled)
    return verdict._replace(D=verdict.D * size), steps


def _scaled(be: Backend, left: Linear, F: Array) -> tuple[Array, Any, Array]:
    """What underflows here is harmless to doubling, which gives up on powers that are large enough to revive it."""
    size = each(power_of_two(be, norm_inf(be, F)))  # keeps the squares in range
    return size, _of_one_size(be, left)[0], F / size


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
def _in_doubled_precision(be: Backend, left: Linear, F: Array, earlier: SteinVerdict) -> SteinVerdict:
    xp = be.xp
    eps = epsilon(be, F)
    new = balanced(be, Linear(left.W, dense(be, left.A), dense(be, left.Q)), F)
    left, _ = _of_one_size(be, new.left)
    weights = new.weights(be)
    solve = partial(_as_stein(be, left).correction, be, left.Q, is_doubled=True)
    # The first correction of zero is the solution itself.
    verdict = refine_linear(be, eps, left, new.F, earlier._replace(D=xp.zeros_like(F)), solve, weights)
    has_diverged = ~(norm_inf(be, verdict.D) < math.inf)
    may_have_underflowed = norm_inf(be, verdict.D * weights) < smallest_normal(be, F) / eps * norm_inf(be, new.F)
    cases = [(has_diverged, Status.UNSTABLE), (may_have_underflowed, Status.INACCURATE)]
    return verdict._replace(D=new.to_given(be, verdict.D), status=first_that_holds(be, cases, verdict.status))


def _on_host(be: Backend, wanted: Array, left: Linear, F: Array, earlier: SteinVerdict) -> SteinVerdict:
    memory.require_on_host(max(F.shape[-2:]), "two Schur forms")
    return for_each_member(be, wanted, _by_schur_forms, (left, F, earlier), earlier)


def _by_schur_forms(left: Linear, F: np.ndarray, earlier: SteinVerdict) -> SteinVerdict:
    """One member as the caller gave it, in double precision."""
    eps = epsilon(HOST, F)
    W = None if left.W is None else to_double(HOST, left.W)
    A, Q, F = (to_double(HOST, M) for M in (dense(HOST, left.A), dense(HOST, left.Q), F))

    # Schur forms are right in norm only, so they are taken of balanced matrices.
    new = balanced(HOST, Linear(W, A, Q), F)
    left, balance = _of_one_size(HOST, new.left)

    form = triangular(left.W, dense(HOST, left.A), dense(HOST, left.Q))
    radii = form.radii()
    given_radii = radii if balance is None else radii * [1 / balance, balance]
    verdict = earlier._replace(log_ratio=np.log(radii.prod()), radii=given_radii)
    if W is None and not radii.prod() < 1 - max(NARROWEST_GAP * EPS, _DATA_ROUNDING * eps):
        return verdict._replace(status=np.int32(Status.UNSTABLE))

    def solve(residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return form.solve(residual), verdict.log_ratio

    start = verdict._replace(D=form.solve(new.F))
    found = refine_linear(HOST, eps, left, new.F, start, solve, new.weights(HOST))
    return found._replace(D=new.to_given(HOST, found.D))
