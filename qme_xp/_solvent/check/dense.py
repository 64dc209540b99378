"""The verifier of a dense X. Its word does not depend on who proposed it.

Acceptance needs a residual and an error. There are three ways to know that error, and each is tried only where the one
before cannot decide:

1. `screen` bounds it, by the argument in `contraction`;
2. `conclude` measures it, by Newton's corrections with an exact residual;
3. `by_roots` measures it on the host, from a Schur form whose roots also say why a problem has no answer.

A measurement yields the solvent itself, so a caller that may correct X gets that for nothing. An X that has passed in
any of these ways is accepted by `conclude` only after its signs and zeros have been restored.
"""

import math
from functools import partial

from qme_backends import Array, Backend

from ..._batch import (
    LAST_DIGIT,
    MEASURED,
    POLISHED,
    ROUNDING,
    Demand,
    Residual,
    Status,
    accepts,
    grant,
    is_small,
    log,
    memory,
)
from ..._linalg import (
    FULL_GAIN,
    each,
    entry_bytes,
    first_that_holds,
    has,
    is_single,
    larger,
    relative,
    scalars,
    smaller,
)
from ..hypotheses import Signed, Triplet
from ..problem import Problem
from ..proposal import Factors, Proposal
from ..residual import in_both_units, normalised, residual_of
from ..scaling import root_scale, spread
from ..structure import Columns, Structure
from ..verdict import Verdict, failure_after, refusal
from . import signs
from .bound import error_bound, least_error
from .correction import by_series, residual_on
from .entrywise import screen_entrywise
from .refine import Corrector, Refined, distance, refine

_SHORT_GAIN = 0.3  # of the exact residual: enough to measure an error of √eps in double precision
_SPLIT = 30  # times √eps: how far rounding splits a double root


def screen(be: Backend, demand: Demand, problem: Problem, proposal: Proposal) -> Verdict:
    """The cheap test."""
    failure = failure_after(be, problem, proposal.stop)
    X = proposal.X
    evidence = proposal.evidence
    if isinstance(evidence, Triplet):
        return screen_entrywise(be, problem.given, evidence.eq, X, failure)

    given_X = problem.to_given(X)
    unknown = scalars(be, X, math.inf)
    has_settled = has(failure, Status.INACCURATE)

    def judged(residual: Residual, error: Array) -> Verdict:
        passes = accepts(demand, residual, error, ROUNDING)
        is_plausible = has_settled | is_small(demand, residual)
        verdict = _pending(be, given_X, residual, error, passes, failure)
        return verdict._replace(needs_measuring=~passes & is_plausible & (residual.scaled < math.inf))

    if not isinstance(evidence, Factors) or demand.seeks_last_digit:
        return judged(residual_of(be, problem, X), unknown)

    def by_bound() -> Verdict:
        return judged(*_bound(be, problem, X, given_X, evidence, enough))

    def left_to_be_measured() -> Verdict:
        return refusal(be, given_X, failure, residual=unknown)._replace(needs_measuring=has_settled)

    enough = _enough(be, demand, problem)
    is_worth_bounding = ~has_settled | (least_error(be, X, evidence) <= enough)
    return be.if_needed(is_worth_bounding, by_bound, left_to_be_measured)


def conclude(be: Backend, demand: Demand, structure: Structure, problem: Problem, verdict: Verdict) -> Verdict:
    """Do the work that a verdict is waiting for. It is free where there is none."""

    def measure_members(problem: Problem, verdict: Verdict) -> Verdict:
        X = verdict.X
        if be.can_read(X):
            work = "measuring the error of a doubtful X"
            log.info(work)
            memory.require_matrices(be, memory.RARE_STEP_MATRICES, tuple(X.shape), entry_bytes(be, X), work)
        return be.run(_measure_by_series, (demand, structure.few_columns), problem, verdict)

    verdict = be.repair(verdict.needs_measuring, measure_members, (problem, verdict), verdict)
    if not signs.has_signs(be, verdict.X):
        return verdict
    return be.repair(verdict.needs_signs, partial(_accept_with_signs, be, demand), (problem, verdict), verdict)


def _pending(be: Backend, X: Array, residual: Residual, error: Array, passes: Array, failure: Array) -> Verdict:
    """An X that `passes` is accepted at once, unless its signs have to be looked at."""
    no = scalars(be, X, False, be.xp.bool)
    needs_signs = passes & signs.is_suspect(be, X) if signs.has_signs(be, X) else no
    status = grant(be, passes & ~needs_signs, failure)
    return Verdict(X, status, residual.given, error, needs_measuring=no, needs_signs=needs_signs)


def _enough(be: Backend, demand: Demand, problem: Problem) -> Array | float:
    """The bound, in scaled units, at which an X needs no measuring."""
    enough = demand.acceptable_error
    if demand.may_correct and demand.tol is None:
        enough = min(enough, POLISHED * problem.given.B.shape[-1] ** 2 * demand.eps)
    if problem.units is None:
        return enough
    return smaller(be, demand.acceptable_error / spread(be, problem.units.columns), enough)


def _bound(
    be: Backend, problem: Problem, X: Array, given_X: Array, factors: Factors, enough: Array | float
) -> tuple[Residual, Array]:
    bound = error_bound(be, problem.scaled, X, factors, enough)
    residual = in_both_units(be, problem, given_X, bound.R, bound.residual)
    error = be.select(bound.error <= enough, bound.error, math.inf)
    if problem.units is None:
        return residual, error
    # The caller's units can magnify an entry of the error by their spread, and shrink X.
    magnification = spread(be, problem.units.columns)
    shrinkage = relative(be, X * each(problem.units.roots), given_X)
    return residual, error * magnification * larger(be, shrinkage, 1.0)


def _measure_by_series(
    be: Backend, static: tuple[Demand, Columns | None], problem: Problem, verdict: Verdict
) -> Verdict:
    demand, columns = static
    gain = FULL_GAIN if demand.seeks_last_digit or is_single(be, verdict.X) else _SHORT_GAIN
    if columns is not None:  # the minimal solvent has no others, so whatever is there is error
        X = verdict.X
        verdict = verdict._replace(X=be.xp.where(columns.of_X.flags(be, X.shape[-1]), X, 0.0))
    correct = partial(by_series, gain=gain, columns=columns)
    return measure(be, demand, problem, verdict, problem.to_scaled(verdict.X), correct, columns)


def measure(
    be: Backend,
    demand: Demand,
    problem: Problem,
    verdict: Verdict,
    start: Array,
    correct: Corrector,
    columns: Columns | None = None,
) -> Verdict:
    """Follow corrections from `start`, in scaled units, to the solvent. Judge that, or the verdict's X by it."""
    xp = be.xp
    eps = demand.eps
    goal = 2 * eps if demand.seeks_last_digit else eps**MEASURED
    refined = refine(be, problem, start, verdict.needs_measuring, correct, goal)
    X, error = _to_be_judged(be, demand, problem, verdict, refined)
    R = residual_on(be, problem.scaled, X, columns)
    given_X = problem.to_given(X)
    residual = in_both_units(be, problem, given_X, R, normalised(be, problem.scaled, X, R))

    # NRes is small for any X that is huge, so only a moderate one is known to be a solvent.
    is_moderate = be.norm_inf(X) < root_scale(be, problem.scaled.norms) * eps**-0.25
    is_solvent = is_small(demand, residual) & is_moderate & ~has(verdict.status, Status.MAX_ITER)
    is_another = is_solvent & ~(error < math.inf)
    tie = _SPLIT * math.sqrt(eps)
    causes = [
        (is_another & (xp.abs(refined.log_ratio) < tie), Status.CRITICAL),
        (is_another & (refined.log_ratio >= tie), Status.NOT_MINIMAL),
    ]
    failure = first_that_holds(be, causes, verdict.status)
    return _pending(be, given_X, residual, error, accepts(demand, residual, error), failure)


def _to_be_judged(
    be: Backend, demand: Demand, problem: Problem, verdict: Verdict, refined: Refined
) -> tuple[Array, Array]:
    """The refined X or the method's own, in scaled units, and its error."""
    if demand.needs_last_digit:
        return refined.X, be.select(refined.error < demand.eps**LAST_DIGIT, refined.error, math.inf)
    if demand.may_correct and demand.tol is None:
        return refined.X, refined.error

    own = problem.to_scaled(verdict.X)
    D = own - refined.X
    own_error = refined.error + larger(be, relative(be, D, refined.X), distance(be, problem, D, refined.X))
    if not demand.may_correct:
        return own, own_error
    # A tol asks for the first iterate that meets it, so that is kept if it will do.
    is_kept = accepts(demand, residual_of(be, problem, own), own_error)
    return be.xp.where(each(is_kept), own, refined.X), be.select(is_kept, own_error, refined.error)


def _accept_with_signs(be: Backend, demand: Demand, problem: Problem, verdict: Verdict) -> Verdict:
    eq, is_flawed, verdict = be.run(_accept_unflawed, None, problem, verdict)
    return be.repair(is_flawed, partial(be.run, _accept_restored, demand), (problem, eq, verdict), verdict)


def _accept_unflawed(be: Backend, static: None, problem: Problem, verdict: Verdict) -> tuple[Signed, Array, Verdict]:
    """The equation in the paper's signs, the members that may have something to restore, and the others accepted."""
    eq = signs.signed_form(be, problem)
    is_flawed = verdict.needs_signs & signs.may_be_wrong(be, eq, verdict.X)
    status = grant(be, verdict.needs_signs & ~is_flawed, verdict.status)
    return eq, is_flawed, verdict._replace(status=status, needs_signs=is_flawed)


def _accept_restored(be: Backend, demand: Demand, problem: Problem, eq: Signed, verdict: Verdict) -> Verdict:
    X = signs.restored(be, eq, verdict.X)
    residual = residual_of(be, problem, problem.to_scaled(X))
    # Each entry moves to a value that the solvent is proven to have, or towards it, so the error cannot grow.
    accepted = accepts(demand, residual, verdict.error)
    status = grant(be, accepted, Status.INACCURATE)
    return verdict._replace(X=X, status=status, residual=residual.given, needs_signs=scalars(be, X, False, be.xp.bool))
