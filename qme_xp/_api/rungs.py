"""The rungs of the ladder. Each runs a method, and hands its X to the verifier.

A rung takes the adapter, the request, the problem, the caller's guess and the outcome so far, which is None on the
first rung.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from .._accuracy.bound import Evidence
from .._accuracy.verifier import Demand, Verdict, provisional, screen, screen_entrywise
from .._equation.band import Band, as_band
from .._equation.m_matrix import holds
from .._equation.matrix import doubling_limit, each, epsilon, is_column, real_dtype, scalars
from .._equation.problem import Problem, is_finite
from .._equation.results import Status, first_that_holds, has
from .._equation.structure import Structure
from .._methods import ITERATIONS
from .._methods.banded import Sweep, by_windows
from .._methods.base import Method, Proposal
from .._methods.cyclic_reduction import CyclicReduction
from .._methods.entrywise import Entrywise, qualify
from .._methods.loop import Control, Run, blank_history, iterate
from .._methods.mixed import iterate_mixed
from .._methods.products import variant_for
from .._methods.qz import by_qz
from .._methods.restart import Restart
from .._methods.shrinking import Shrinking


class Request(NamedTuple):
    """What was asked, and what is known of the problem before any step. Rungs are chosen by it."""

    method: str = "auto"
    precision: str = "standard"  # one of the public ones, or "measured": as "extra", but content with less
    assume: str = "auto"
    dual: bool = False
    control: Control = Control()
    host_allowed: bool = True  # False for a caller inside the library that has a better plan than QZ
    solve_windows: Callable[..., Any] | None = None  # how the band's windows climb this same ladder
    eager: bool = True  # whether values can be read
    order: int = 0
    structure: Structure = Structure()

    @property
    def is_auto(self) -> bool:
        return self.method == "auto" and self.precision != "entrywise"

    @property
    def is_named(self) -> bool:
        return self.method in ITERATIONS

    @property
    def can_steer(self) -> bool:
        return self.is_auto and self.eager and self.assume != "general" and not self.control.watched

    @property
    def is_default(self) -> bool:
        return self.can_steer and self.precision == "standard" and self.control.max_iter is None

    @property
    def may_use_host(self) -> bool:
        return self.eager and self.host_allowed

    def demand(self, eps: float) -> Demand:
        corrects = not self.is_named or self.precision != "standard"
        return Demand(
            eps, self.control.tol, corrects, self.precision in ("extra", "measured"), self.precision == "extra"
        )


class Outcome(NamedTuple):
    verdict: Verdict
    iterations: Array
    history: Array | None
    moduli: Array | None = None  # of the n-th and the next root along the last axis; NaN unless QZ has found them
    dual: "Outcome | None" = None  # the dual equation's first attempt, where the same iteration gave one


def unknown_moduli(be: Backend, B: Array) -> Array:
    return be.full((*B.shape[:-2], 2), math.nan, real_dtype(be, B))


def plain(be: Backend, request: Request, problem: Problem, guess: Any, before: Outcome | None) -> Outcome:
    """The method that was named, or cyclic reduction with no assumption that could fail."""
    method = ITERATIONS.get(request.method)
    if method is None or request.method == "cr":
        method = _reduction(request, Structure(twin=request.structure.twin, filled=request.structure.filled))
    return be.run(_screened, _Plan(request, method), problem, guess)


def definite(be: Backend, request: Request, problem: Problem, guess: None, before: Outcome | None) -> Outcome:
    """Cyclic reduction by Cholesky factors."""
    return be.run(_screened, _Plan(request, _reduction(request, request.structure), Status.BREAKDOWN), problem, None)


def shrinking(be: Backend, request: Request, problem: Problem, guess: None, before: Outcome | None) -> Outcome:
    at_limit = Status.BREAKDOWN if request.structure.definite else Status.NO_GAP
    return _screened(be, _Plan(request, Shrinking(request.structure, request.dual), at_limit), problem, None)


def mixed(be: Backend, request: Request, problem: Problem, guess: Any, before: Outcome | None) -> Outcome:
    method = ITERATIONS.get(request.method) or _reduction(request._replace(dual=False), request.structure)
    return be.run(_screened, _Plan(request, method, Status.BREAKDOWN, iterate_mixed), problem, guess)


def restart(be: Backend, request: Request, problem: Problem, guess: None, before: Outcome) -> Outcome:
    """Its steps are not the method's, so they are neither counted nor shown."""
    quiet = request._replace(control=Control(request.control.tol), dual=False)
    verdict = be.run(_screened, _Plan(quiet, Restart()), problem, None).verdict
    hopeful, old = verdict.doubt | has(verdict.status, Status.NO_GAP), before.verdict
    status, residual = (be.select(hopeful, verdict[field], old[field]) for field in (1, 2))
    return before._replace(
        verdict=Verdict(be.xp.where(each(hopeful), verdict.X, old.X), status, residual, verdict.doubt)
    )


def qz(be: Backend, request: Request, problem: Problem, guess: Any, before: Outcome | None) -> Outcome:
    return _on_host(be, request.demand(epsilon(be, problem.given.B)), problem, before or _blank(be, request, problem))


def judged_by_qz(be: Backend, request: Request, problem: Problem, guess: Any, before: Outcome) -> Outcome:
    """A named method's X is not replaced. QZ only judges it, and names the cause of a failure."""
    return _on_host(be, Demand(epsilon(be, problem.given.B), request.control.tol, corrects=False), problem, before)


def _on_host(be: Backend, demand: Demand, problem: Problem, before: Outcome) -> Outcome:
    wanted = ~has(before.verdict.status, Status.CONVERGED, Status.MAX_ITER, Status.NONFINITE_INPUT)
    like = before.verdict, before.moduli
    verdict, moduli = be.on_host(partial(by_qz, demand), like, problem.given[:3], before.verdict, wanted)
    return before._replace(verdict=verdict, moduli=moduli)


def banded(be: Backend, request: Request, problem: Problem, guess: None, before: None) -> Outcome:
    B = problem.given.B
    matrices = [be.to_host(M[..., 0] if is_column(M) else M) for M in problem.given[:3]]
    band = as_band(matrices, B.shape[-1], matrices[1].dtype)
    if (sweep := through_the_band(be, request, band)) is None:
        return _blank(be, request, problem)
    status, iterations = (scalars(be, B, value, be.xp.int32) for value in (0, int(sweep.steps)))
    X, residual = be.asarray(band.restored(sweep.X).toarray()), scalars(be, B, float(sweep.residual))
    return Outcome(Verdict(X, status, residual, scalars(be, B, False, be.xp.bool)), iterations, None)


def through_the_band(be: Backend, request: Request, band: Band) -> Sweep | None:
    """The sparse solvent, if it is narrow enough to be the cheaper one."""
    widest = min(band.B.shape[0] // 8, 512)
    if 8 * band.reach > widest:
        return None
    assert request.solve_windows is not None
    sweep = by_windows(be, partial(request.solve_windows, be, False), band, None, widest, thrifty=True)
    return None if sweep.status else sweep


def entrywise(be: Backend, request: Request, problem: Problem, slack: Array | None, before: None) -> Outcome:
    """In place of a guess it may be given the rows' slack; see `qualify`."""
    return be.run(_entrywise, request, Problem.unscaled(problem.given), slack)


def entrywise_at_last(be: Backend, request: Request, problem: Problem, guess: None, before: Outcome) -> Outcome:
    """An M-matrix problem in units too wild to undo. The subtraction-free iteration does not feel them."""
    verdict = entrywise(be, request._replace(control=Control()), problem, None, None).verdict
    found = has(verdict.status, Status.CONVERGED)
    return before._replace(verdict=be.repair(found, lambda new: new, (verdict,), before.verdict))


def _entrywise(be: Backend, request: Request, problem: Problem, slack: Array | None) -> Outcome:
    triplet, conditions = qualify(be, problem.given, slack)
    qualified = holds(be, conditions, problem.given.B)
    # NaN ends a member's iteration at once.
    triplet = triplet._replace(v=be.xp.where(qualified[..., None, None], triplet.v, math.nan))
    method = Entrywise(triplet, request.structure.twin)
    run = iterate(be, problem, method, None, request.control)
    failure = provisional(be, problem, run.settled, run.exhausted, Status.MAX_ITER)
    failure = first_that_holds(be, [(~qualified & is_finite(be, problem.given), Status.NOT_M_MATRIX)], failure)
    return Outcome(screen_entrywise(be, problem, triplet.eq, run.proposal.X, failure), run.iterations, run.history)


def _reduction(request: Request, structure: Structure) -> Method:
    return CyclicReduction(variant_for(structure), request.dual and request.control.tol is None, not structure.filled)


class _Plan(NamedTuple):
    request: Request
    method: Method
    at_limit: Status = Status.NO_GAP  # a method that rests on an assumption cannot show that there is no gap
    runner: Callable[..., Run] = iterate


def _screened(be: Backend, plan: _Plan, problem: Problem, guess: Any) -> Outcome:
    """Run an iteration, and give its result the cheap test."""
    (request, method, at_limit, runner), eps = plan, epsilon(be, problem.scaled.B)
    run = runner(be, problem, method, guess, request.control)
    unlimited = runner is not iterate or (method.doubles and request.control.cap(method, eps) == doubling_limit(eps))
    failure = provisional(be, problem, run.settled, run.exhausted, at_limit if unlimited else Status.MAX_ITER)
    terms = 8 + (0.625 * 2.0 ** (run.steps - 1) if method.doubles else 8 + 2 * run.steps)

    def judged(problem: Problem, proposal: Proposal) -> Outcome:
        twin = proposal.solved and request.structure.twin
        evidence = proposal.solve and Evidence(proposal.solve, terms, proposal.thin, twin)
        verdict = screen(be, problem, proposal.X, evidence, request.demand(eps), failure)
        return Outcome(verdict, run.iterations, run.history)

    return judged(problem, run.proposal)._replace(
        dual=run.dual and judged(problem.dual(), run.dual)._replace(history=None)
    )


def _blank(be: Backend, request: Request, problem: Problem) -> Outcome:
    """No X at all."""
    B, no = problem.given.B, scalars(be, problem.given.B, False, be.xp.bool)
    X = be.xp.broadcast_to(be.full((1, 1), math.nan, B.dtype), B.shape)
    verdict = Verdict(X, provisional(be, problem, no, no, Status.NO_GAP), scalars(be, B, math.nan), no)
    return Outcome(
        verdict, scalars(be, B, 0, be.xp.int32), blank_history(be, B, request.control), unknown_moduli(be, B)
    )
