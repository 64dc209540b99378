"""The verifier. Only `accepts` says that an answer is right, and its answer does not depend on who proposed it.

It needs a residual and an error, where a finite error is a distance to the *minimal* solvent. There are three ways
to know that error, and each is tried only where the one before cannot decide:

1. `screen` bounds it, by the inequality in `bound`;
2. `examine` measures it, by Newton's corrections with an exact residual;
3. `examine_by_roots` measures it on the host, from a Schur form whose roots also say why a problem has no answer.

A measurement yields the solvent itself, so a caller that may correct X gets that for nothing.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from qme_backends import HOST, Array, Backend

from .._equation.m_matrix import Signed, holds, inverse, margin_conditions, rounding, witness
from .._equation.matrix import dense, diagonal, each, epsilon, is_complex, is_single, larger, relative, scalars, times
from .._equation.pencil import EPS, WIDE, Split
from .._equation.problem import Problem, Residual, is_finite, residual_of
from .._equation.results import Status, first_that_holds, has
from .._equation.scaling import root_scale, spread
from . import schur
from .bound import Evidence, error_bound
from .refine import by_series, distance, refine, thin_residual

ROUNDING = 32  # an NRes below this many eps is as small as it gets
_TOLERABLE = 1000  # one whose error has been measured passes below this many
_POLISHED = 2**17  # an error bound above this many times n² eps is worth a correction, though it keeps the promise


class Demand(NamedTuple):
    """What the caller asked of the answer."""

    eps: float
    tol: float | None = None
    corrects: bool = True  # whether a better X may take the place of the method's own
    last_digit: bool = False  # whether to correct until nothing changes
    strict: bool = False  # and whether to refuse an X that does not get there

    @property
    def promise(self) -> float:
        """The relative error, in the Frobenius norm, that success guarantees."""
        return min(0.5, 4 * math.sqrt(max(self.eps, self.tol or 0)))


class Verdict(NamedTuple):
    X: Array  # in the caller's units
    status: Array
    residual: Array  # NRes in the caller's units
    doubt: Array  # whether it is worth measuring the error of an X that has not been accepted


def accepts(demand: Demand, residual: Residual, error: Array, noise: float = _TOLERABLE) -> Array:
    """Success. Half of the promise is kept in reserve for the error of `error` itself."""
    small = residual.below(noise * demand.eps) if demand.tol is None else residual.meets(demand.tol)
    return small & (error <= demand.promise / 2)


def screen(
    be: Backend, problem: Problem, X: Array, evidence: Evidence | None, demand: Demand, failure: Array
) -> Verdict:
    """The cheap test of an X in scaled units. `failure` is the status that it has if it is not accepted."""
    eps, enough = demand.eps, demand.promise / 2
    if demand.corrects and demand.tol is None:
        enough = min(enough, _POLISHED * X.shape[-1] ** 2 * eps)
    R, error, scaled = None, scalars(be, X, math.inf), None
    if evidence is not None and not demand.last_digit:
        R, error, scaled = error_bound(be, problem.scaled, X, evidence, enough)
        error = be.select(error <= enough, error, math.inf)
    residual = residual_of(be, problem, X, R, scaled)
    del R
    given = problem.to_given(X)
    if problem.units is not None and evidence is not None:
        # The caller's units can magnify an entry of the error by their spread, and shrink X.
        shrinkage = relative(be, X * each(problem.units.roots), given)
        error = error * spread(be, problem.units.columns) * larger(be, shrinkage, 1.0)
    accepted = accepts(demand, residual, error, ROUNDING)
    status = first_that_holds(be, [(accepted, Status.CONVERGED)], failure)
    plausible = has(status, Status.INACCURATE) | accepts(demand, residual, 0.0)
    return Verdict(given, status, residual.given, ~accepted & plausible & (residual.scaled < math.inf))


def provisional(be: Backend, problem: Problem, settled: Array, exhausted: Array, at_cap: Status) -> Array:
    """The status of an iteration's result until it is accepted."""
    cases = [
        (~is_finite(be, problem.given), Status.NONFINITE_INPUT),
        (exhausted, at_cap),
        (settled, Status.INACCURATE),
    ]
    return first_that_holds(be, cases, Status.BREAKDOWN)


def examine(be: Backend, demand: Demand, problem: Problem, verdict: Verdict, split: Split | None = None) -> Verdict:
    """Measure the error of the members in doubt, and correct them if that is allowed."""
    xp, eps, own = be.xp, demand.eps, problem.to_scaled(verdict.X)
    gain = 0.7 if demand.last_digit or is_single(be, own) else 0.3
    goal = 2 * eps if demand.last_digit else eps**0.6
    # The Schur form's equation is singular at any other solvent, so its corrections begin at its own.
    X, correct = (
        (own, partial(by_series, gain=gain))
        if split is None
        else (split.solvent(), schur.corrector(problem.scaled, split))
    )
    X, error, log_ratio = refine(be, problem, X, verdict.doubt, correct, goal)
    if demand.strict:
        error = be.select(error < eps**0.75, error, math.inf)
    elif demand.tol is not None or not demand.corrects:
        # The method's own iterate is wanted, so it is tested as it is.
        own_error = error + larger(be, relative(be, own - X, X), distance(be, problem, own - X, X))
        kept = accepts(demand, residual_of(be, problem, own), own_error) if demand.corrects else verdict.doubt
        X, error = xp.where(each(kept), own, X), be.select(kept, own_error, error)
    residual = residual_of(be, problem, X, thin_residual(be, problem.scaled, X))
    accepted = accepts(demand, residual, error)

    # NRes is small for any X that is huge, so only a moderate one is known to be a solvent.
    moderate = be.norm_inf(X) < root_scale(be, problem.scaled.norms) * eps**-0.25
    solves = accepts(demand, residual, 0.0) & moderate & ~(error < math.inf) & ~has(verdict.status, Status.MAX_ITER)
    tie = 30 * math.sqrt(eps)  # rounding splits a double root by about √eps
    cases = [
        (accepted, Status.CONVERGED),
        (solves & (xp.abs(log_ratio) < tie), Status.CRITICAL),
        (solves & (log_ratio >= tie), Status.NOT_MINIMAL),
    ]
    status = first_that_holds(be, cases, verdict.status)
    return Verdict(problem.to_given(X), status, residual.given, xp.zeros_like(accepted))


def examine_by_roots(problem: Problem, split: Split, X: np.ndarray, demand: Demand, before: Status) -> Verdict:
    """The verdict on one X, in the caller's units, given the pencil's split and the status so far."""
    n, no = len(X), np.False_
    inner, outer = split.roots[n - 1 : n + 1]
    failure = Status.INACCURATE
    if not abs(inner) < math.inf:
        failure = Status.BREAKDOWN
    elif not split.margin and abs(outer) <= WIDE * abs(inner):
        tied = split.roots[np.abs(np.abs(split.roots) - abs(inner)) <= 1e-3 * abs(inner)]
        multiple = np.abs(tied - inner).max() <= demand.eps**0.25 * abs(inner)
        failure = Status.CRITICAL if multiple and before == Status.CRITICAL else Status.NO_GAP
    elif split.margin:
        # Rounding the data turns the subspace by about eps / margin.
        least = np.linalg.svd(split.Z[:n, :n], compute_uv=False)[-1]
        dependent = least < math.sqrt(demand.eps) / 4
        # Whether an iteration strays to another solvent is a matter of rounding, unless the equation decouples.
        if before == Status.NOT_MINIMAL and (least < EPS**2 or not demand.corrects):
            failure = before
        elif dependent:
            failure = Status.NO_SOLVENT
        if not (dependent and least < 16 * n * demand.eps / split.margin):
            verdict = Verdict(X, np.int32(failure), np.float64(math.nan), np.True_)
            found = examine(HOST, demand, problem, verdict, split)
            if found.status or split.radius == math.inf or _radius(problem.to_scaled(found.X)) < split.radius:
                return found
    return Verdict(X, np.int32(failure), np.float64(math.nan), no)


def _radius(X: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(X)).max())


def screen_entrywise(be: Backend, problem: Problem, eq: Signed, X: Array, failure: Array) -> Verdict:
    """The test of G ≥ 0 for an M-matrix equation, which may have no gap, with every entry on its own scale.

    Each entry of the residual must be at the rounding of its own terms. Then G is the least nonnegative solution
    just when B − A G − A is an M-matrix, which says that no root left out lies inside the unit circle.
    """
    xp, mul, demand = be.xp, be.matmul, Demand(epsilon(be, X))
    G = eq.sign * (xp.real(X) if is_complex(be, X) else X)
    AG = times(be, eq.A, G)
    size = mul(AG + xp.abs(eq.B), G) + xp.abs(dense(be, eq.C))
    # Terms below the least normal number are lost, in units of the rows.
    lost = G.shape[-1] * float(xp.finfo(G.dtype).smallest_normal) * (1 + be.row_sums(xp.abs(eq.B) + AG)[..., None])
    W = eq.B - AG
    misfit = xp.max(xp.abs(dense(be, eq.C) - mul(W, G)) / (size + lost / demand.eps), axis=(-2, -1))

    pivots = diagonal(be, eq.B)[..., None]
    slack = dense(be, 16 * rounding(be, G) * pivots)
    rest = Signed(eq.A, W + slack, xp.zeros_like(pivots), eq.sign)
    u = witness(be, rest.B - dense(be, eq.A), pivots, lambda M: inverse(be, -M, None, None))
    least = holds(be, margin_conditions(be, rest, u), G)
    accepted = accepts(demand, Residual(misfit, misfit), be.select(least, 0 * misfit, math.inf))
    status = first_that_holds(be, [(accepted & has(failure, Status.INACCURATE), Status.CONVERGED)], failure)
    return Verdict(X, status, residual_of(be, Problem.unscaled(problem.given), X).given, xp.zeros_like(accepted))
