"""The check of a dense X by iterative refinement, where its error bound cannot decide.

Newton's corrections with an exact residual lead to the solvent itself, so a caller that may correct X gets that for
nothing.
"""

import math
from functools import partial

from qme_backends import Array, Backend

from ..._batch import REFINED, Demand, Pending, Status, grant
from ..._linalg import FULL_GAIN, compiled, each, first_that_holds, has, is_single, larger, norm_inf, relative
from ..problem import Problem
from ..residual import in_both_units, normalised, residual_of
from ..scaling import root_scale
from ..structure import Columns
from .correction import by_series, residual_on
from .refine import Corrector, refine, relative_size
from .verdict import Verdict, accepts, failure_after

_SHORT_GAIN = 0.3  # of the exact residual: enough to find an error of √eps in double precision
_SPLIT = 30  # times √eps: how far rounding splits a double root
_LAST_DIGIT = 0.75  # precision="extra" fails unless its last correction was below eps to this power


@compiled
def check_by_refinement(
    be: Backend, problem: Problem, verdict: Verdict, *, demand: Demand, columns: Columns | None
) -> Verdict:
    """For the members whose status is `Pending.REFINEMENT`, with corrections that are summed on the device."""
    X = verdict.X
    if columns is not None:  # the minimal solvent has no others, so whatever is there is error
        X = be.xp.where(columns.of_X.flags(be, X.shape[-1]), X, 0.0)
    active = has(verdict.status, Pending.REFINEMENT)
    verdict = verdict._replace(X=X, status=failure_after(be, problem, verdict.stop))
    # On few columns the products are thin, and a short gain saves next to nothing.
    gain = FULL_GAIN if demand.seeks_last_digit or is_single(be, X) or columns is not None else _SHORT_GAIN
    correct = partial(by_series, gain=gain, columns=columns)
    return judge_by_corrections(be, demand, problem, verdict, problem.to_scaled(X), active, correct, columns)


def judge_by_corrections(
    be: Backend,
    demand: Demand,
    problem: Problem,
    verdict: Verdict,
    start: Array,
    active: Array,
    correct: Corrector,
    columns: Columns | None = None,
) -> Verdict:
    """Follow corrections from `start`, in scaled units, to the solvent. Judge that, or the verdict's X by it.

    The verdict's status is the failure to report if nothing more is found.
    """
    xp = be.xp
    eps = demand.eps
    goal = 2 * eps if demand.seeks_last_digit else eps**REFINED
    refined, error, log_ratio = refine(be, problem, start, active, correct, goal)
    X, error = _to_be_judged(be, demand, problem, verdict.X, refined, error)

    R = residual_on(be, problem.scaled, X, columns)
    given_X = problem.to_given(X)
    residual = in_both_units(be, problem, given_X, R, normalised(be, problem.scaled, X, R))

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
