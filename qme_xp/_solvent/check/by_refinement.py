"""The check of a dense X by iterative refinement, where its error bound cannot decide.

Newton's corrections with an exact residual lead to the solvent itself, so a caller that may correct X gets that for
nothing.
"""

import math
from functools import partial

from qme_backends import Array, Backend, map_arrays

from ..._batch import REFINED, Demand, Pending, Status, grant, succeeded
from ..._linalg import (
    SINGLE_EPS,
    compiled,
    copied,
    dense,
    each,
    first_that_holds,
    has,
    is_single,
    larger,
    norm_inf,
    probes,
    relative,
    slicing,
    stacked_like,
    to_double,
    to_single,
)
from ..options import Task
from ..problem import Problem
from ..proposal import Proposal, Stop
from ..residual import Narrowing, exact_residual, in_both_units, normalised, residual_of, residual_times
from ..scaling import root_scale
from ..structure import Columns
from .correction import Arithmetic, by_series
from .refine import Corrector, Refined, refine, relative_size
from .verdict import Verdict, accepts, failure_after, unchecked

_SPLIT = 30  # times √eps: how far rounding splits a double root
_LAST_DIGIT = 0.75  # precision="extra" fails unless its last correction was below eps to this power


def check_later(be: Backend, task: Task, problem: Problem, proposal: Proposal) -> Verdict:
    """No bound, and only a glance at the residual. Every X that has settled is left to iterative refinement."""
    X = dense(be, proposal.X)
    V = stacked_like(be, probes(be, X), X)
    residual = normalised(be, problem.scaled, X, residual_times(be, problem.scaled, X, V))
    verdict = unchecked(be, problem, problem.to_given(X), proposal)
    is_plausible = has(proposal.stop, Stop.SETTLED) & (residual < math.inf)
    status = first_that_holds(be, [(is_plausible, Pending.REFINEMENT)], verdict.status)
    return verdict._replace(status=status, residual=residual)


def check_from_afar(be: Backend, task: Task, problem: Problem, proposal: Proposal) -> Verdict:
    """For a guess, or an X from single precision. It has to be corrected, so no bound is sought first."""
    is_double = not is_single(be, problem.given.B)
    is_mixed = task.options.precision == "mixed"
    arithmetic = Arithmetic(gain=0, sums_in_single=is_double, all_in_single=is_mixed)
    verdict = unchecked(be, problem, problem.to_given(proposal.X), proposal)
    is_plausible = has(proposal.stop, Stop.SETTLED) & has(verdict.status, Status.INACCURATE)
    verdict = verdict._replace(status=first_that_holds(be, [(is_plausible, Pending.REFINEMENT)], verdict.status))

    check = partial(check_by_refinement, be, demand=task.demand, columns=task.structure.few_columns)
    verdict = be.repair(is_plausible, partial(check, arithmetic=arithmetic), (problem, verdict), verdict)
    # A failure here says nothing of the roots.
    has_failed = is_plausible & ~succeeded(verdict.status)
    return verdict._replace(status=first_that_holds(be, [(has_failed, Status.INACCURATE)], verdict.status))


@compiled
def check_by_refinement(
    be: Backend, problem: Problem, verdict: Verdict, *, demand: Demand, columns: Columns | None, arithmetic: Arithmetic
) -> Verdict:
    """For the members whose status is `Pending.REFINEMENT`, with corrections that are summed on the device."""
    on = Narrowing(columns)
    X = on.spread(be, on.columns_of_X(be, verdict.X))  # the minimal solvent has no other columns
    active = has(verdict.status, Pending.REFINEMENT)
    verdict = verdict._replace(X=X, status=failure_after(be, problem, verdict.stop))

    correct = partial(by_series, arithmetic=arithmetic, on=on)
    # A correction in a lower precision tells how large the next would be, so it need not be tiny itself.
    goal = goal_of(demand)
    if arithmetic.sums_in_single and not demand.seeks_last_digit:
        goal = Demand(demand.eps).acceptable_error
    if arithmetic.all_in_double:
        refined = _in_double(be, problem, problem.to_scaled(X), active, correct, goal)
    else:
        refined = refine(
            be, problem, copied(problem.to_scaled(X)), active, correct, goal, updates=arithmetic.sums_in_single
        )
    return judge_refined(be, demand, problem, verdict, refined, on)


def _in_double(be: Backend, problem: Problem, X: Array, active: Array, correct: Corrector, goal: float) -> Refined:
    wide = problem._replace(scaled=map_arrays(partial(to_double, be), problem.scaled))
    wide_X, error, log_ratio, _ = refine(be, wide, to_double(be, X), active, correct, goal)
    return Refined(to_single(be, wide_X), to_single(be, error) + SINGLE_EPS, to_single(be, log_ratio), R=None)


def goal_of(demand: Demand) -> float:
    """The size of the last correction."""
    return 2 * demand.eps if demand.seeks_last_digit else demand.eps**REFINED


def judge_refined(
    be: Backend, demand: Demand, problem: Problem, verdict: Verdict, refined: Refined, on: Narrowing
) -> Verdict:
    """Judge the solvent that the corrections have led to, or the verdict's X by it.

    The verdict's status is the failure to report if nothing more is found.
    """
    xp = be.xp
    eps = demand.eps
    eq = problem.scaled
    log_ratio = refined.log_ratio
    X, error = _to_be_judged(be, demand, problem, verdict.X, refined.X, refined.error)

    if refined.R is not None and X is refined.X:
        # An updated residual gives way to the true one in the directions of the probes, so that a wrong one shows.
        V = stacked_like(be, probes(be, X), X)
        R = xp.astype(refined.R, X.dtype)
        missed = residual_times(be, eq, X, V) - be.matmul(R, V)
        R += be.matmul(missed * (V.shape[-1] / V.shape[-2]), V.mT)
    else:
        R = on.spread(be, exact_residual(be, eq, X, slicing(be, X, gain=0), on).R)
    given_X = problem.to_given(X)
    residual = in_both_units(be, problem, given_X, R, normalised(be, eq, X, R))

    # NRes is small for any X that is huge, so only a moderate one is known to be a solvent.
    is_moderate = norm_inf(be, X) < root_scale(be, problem.scaled.norms) * eps**-0.25
    is_solvent = residual.is_small(demand) & is_moderate & ~has(verdict.status, Status.MAX_ITER)
    is_another = is_solvent & ~(error < math.inf)
    tie = _SPLIT * math.sqrt(eps)
    causes = [
        (is_another & (xp.abs(log_ratio) < tie), Status.CRITICAL),
        (is_another & (log_ratio >= tie), Status.NOT_MINIMAL),
    ]
    status = grant(be, accepts(demand, residual, error), first_that_holds(be, causes, verdict.status))
    return verdict._replace(X=given_X, status=status, residual=residual.given, error=error, log_ratio=log_ratio)


def _to_be_judged(
    be: Backend, demand: Demand, problem: Problem, given_X: Array, refined: Array, error: Array
) -> tuple[Array, Array]:
    """The refined X or the method's own, in scaled units, and its error."""
    if demand.needs_last_digit:
        return refined, be.xp.where(error < demand.eps**_LAST_DIGIT, error, math.inf)
    if demand.may_correct and demand.tol is None:
        return refined, error

    own = problem.to_scaled(given_X)
    D = own - refined
    own_error = error + larger(be, relative(be, D, refined), relative_size(be, problem, D, refined))
    if not demand.may_correct:
        return own, own_error
    # A tol asks for the first iterate that meets it, so that is kept if it will do.
    is_kept = accepts(demand, residual_of(be, problem, own), own_error)
    return be.xp.where(each(is_kept), own, refined), be.xp.where(is_kept, own_error, error)
