"""The ladder for W D + A D Q = F: doubling with a bound, then its corrections, then a method that is stable."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from qme_backends import HOST, Array, Backend

from .._batch import Status, for_each_member, memory, succeeded
from .._linalg import (
    EPS,
    Thin,
    dense,
    each,
    epsilon,
    first_that_holds,
    has,
    real_dtype,
    spectral_bound,
    times_right,
    to_double,
    triangular,
)
from .check import Judged, measure_linear, screen_linear
from .equation import Linear
from .series import NARROWEST_GAP, sum_series

QZ_MAX_ORDER = 800  # above this QZ takes many minutes, so it starts only when asked for by name

_DATA_ROUNDING = 8  # in eps. Spectral radii whose product is closer to one than this may only have been rounded so

_SCHUR_MATRICES = 16  # complex ones, in double precision


class LinearAnswer(NamedTuple):
    judged: Judged
    steps: Array
    radii: Array  # of W⁻¹ A and of Q, along the last axis; NaN unless Schur forms have found them


class _Stein(NamedTuple):
    """The same equation as D = P D Q + Z F."""

    P: Array | Thin
    Z: Array | None  # W⁻¹

    def right_side(self, be: Backend, F: Array) -> Array:
        return F if self.Z is None else be.matmul(self.Z, F)


def solve_linear(be: Backend, left: Linear, F: Array, *, may_use_host: bool) -> LinearAnswer:
    """D, if the spectral radii of W⁻¹ A and Q have a product below one. The left side must be finite."""
    size = each(be.power_of_two(be.norm_inf(F)))  # keeps the squares in range
    F = F / size
    stein, judged, steps = be.run(_by_doubling, None, left, F)
    is_doubtful = has(judged.status, Status.INACCURATE)
    judged = be.repair(is_doubtful, partial(be.run, _corrected, None), (left, F, stein, judged.D), judged)
    answer = LinearAnswer(judged, steps, radii=be.full((*F.shape[:-2], 2), math.nan, real_dtype(be, F)))
    wanted = ~succeeded(judged.status) & (be.norm_inf(F) < math.inf)

    def on_host(wanted: Array, left: Linear, F: Array, answer: LinearAnswer) -> LinearAnswer:
        if be.can_read(F):
            n = max(F.shape[-2:])
            memory.require_matrices(HOST, _SCHUR_MATRICES, (n, n), np.dtype(complex).itemsize, "two Schur forms")
        return for_each_member(be, wanted, _by_schur_forms, (left, F, answer), answer)

    if may_use_host:
        answer = be.repair(wanted, on_host, (wanted, left, F, answer), answer)
    else:
        judged = be.repair(wanted, partial(be.run, _by_careful_doubling, None), (left, F, stein), judged)
        answer = answer._replace(judged=judged)
    return answer._replace(judged=answer.judged._replace(D=answer.judged.D * size))


def _by_doubling(be: Backend, static: None, left: Linear, F: Array) -> tuple[_Stein, Judged, Array]:
    xp = be.xp
    stein = _as_stein(be, left)
    series = sum_series(be, stein.P, stein.right_side(be, F), left.Q, with_bound=True)
    amplification = series.bound if stein.Z is None else series.bound * spectral_bound(be, stein.Z)
    judged = screen_linear(be, left, F, series.D, amplification)
    status = first_that_holds(be, [(~series.converges, Status.UNSTABLE)], judged.status)
    steps = xp.astype(xp.round(xp.log2(2 * series.terms)), xp.int32)
    return stein, judged._replace(status=status), steps


def _as_stein(be: Backend, left: Linear) -> _Stein:
    A = left.A
    if left.W is None:
        return _Stein(Thin(-A.left, A.right) if isinstance(A, Thin) else -A, Z=None)
    Z = be.inv(left.W)
    return _Stein(Thin(-be.matmul(Z, A.left), A.right) if isinstance(A, Thin) else -times_right(be, Z, A), Z)


def _corrected(be: Backend, static: None, left: Linear, F: Array, stein: _Stein, D: Array) -> Judged:
    def solve(misfit: Array) -> Array:
        return sum_series(be, stein.P, stein.right_side(be, misfit), left.Q).D

    return measure_linear(be, epsilon(be, F), left, F, D, solve)


def _by_careful_doubling(be: Backend, static: None, left: Linear, F: Array, stein: _Stein) -> Judged:
    def solve(misfit: Array) -> Array:
        return sum_series(be, stein.P, stein.right_side(be, misfit), left.Q, is_careful=True).D

    # The first correction of zero is the solution itself.
    judged = measure_linear(be, epsilon(be, F), left, F, be.xp.zeros_like(F), solve)
    has_diverged = ~(be.norm_inf(judged.D) < math.inf)
    return judged._replace(status=first_that_holds(be, [(has_diverged, Status.UNSTABLE)], judged.status))


def _by_schur_forms(left: Linear, F: np.ndarray, earlier: LinearAnswer) -> LinearAnswer:
    """One member, in double precision."""
    eps = epsilon(HOST, F)
    W = None if left.W is None else to_double(HOST, left.W)
    A, Q, F = (to_double(HOST, M) for M in (dense(HOST, left.A), dense(HOST, left.Q), F))

    # Schur forms are right in norm only, so they are taken in even units. A derivative has those already.
    rows = _even_units(A)[:, None] if W is None else np.ones((len(A), 1))
    columns = _even_units(Q)[:, None]
    form = triangular(W, A * (rows.T / rows), Q * (columns.T / columns))
    radii = form.radii()
    if W is None and not radii.prod() < 1 - max(NARROWEST_GAP * EPS, _DATA_ROUNDING * eps):
        return LinearAnswer(earlier.judged._replace(status=np.int32(Status.UNSTABLE)), earlier.steps, radii)

    def solve(misfit: np.ndarray) -> np.ndarray:
        return form.solve(misfit * (columns.T / rows)) * (rows / columns.T)

    return LinearAnswer(measure_linear(HOST, eps, Linear(W, A, Q), F, solve(F), solve), earlier.steps, radii)


def _even_units(M: np.ndarray) -> np.ndarray:
    _, (units, _) = scipy.linalg.matrix_balance(M, permute=False, separate=True)
    return units
