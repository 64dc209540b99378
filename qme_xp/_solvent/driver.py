"""The dense solver: a first attempt, and then each fallback for the members that still need it.

Eager and traced calls run the same steps. Eagerly a step that no member needs is skipped, and under tracing it is a
loop that runs zero times.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qme_backends import HOST, Array, Backend, map_arrays

from .. import _crossovers as crossovers
from .._batch import TOLERABLE, Fallback, Pending, Status, call_back, for_each_member, log, memory, nan_like, succeeded
from .._linalg import (
    compiled,
    doubling_limit,
    epsilon,
    first_that_holds,
    full,
    has,
    is_complex,
    is_single,
    norm_inf,
    scalars,
    uncompiled,
    widened,
)
from . import progress
from .check.by_refinement import check_by_refinement, check_later
from .check.by_roots import check_by_roots
from .check.correction import Arithmetic
from .check.final import finalised, is_final, is_open
from .check.verdict import Verdict, unchecked
from .companion import pencil_problem
from .detection import scaled_problem, traced_problem
from .methods.base import Control, Method
from .options import Options, Task
from .problem import Problem
from .proposal import Proposal, Stop
from .scaling import equilibrate, equilibrate_again
from .strategies import Strategy, plan
from .structure import Structure

_HUGE = 16  # the norm of a scaled X, whose roots are of size one at most


class Verdicts(NamedTuple):
    X: Verdict
    Y: Verdict | None  # without `dual`
    all_succeeded: bool = False  # true only if that is known without a further wait for the device


def set_up(
    be: Backend, options: Options, A: Array, B: Array, C: Array, guess: Array | None = None, slack: Array | None = None
) -> tuple[Task, Problem]:
    """The entry: decide whether values can be read, detect the structure, and scale.

    The arrays have one dtype and one batch shape, and A and C may be columns. `slack` is as in `Problem`.
    """
    A, B, C, guess, slack = map_arrays(be.detach, (A, B, C, guess, slack))
    is_eager = be.can_read(A, B, C, guess, slack)
    if options.precision == "mixed" and is_single(be, B):
        options = options._replace(precision="standard")  # single precision is all that was given

    if is_eager:
        problem, structure = scaled_problem(be, options.assume, A, B, C, options.scale)
    else:
        structure = _assumed_structure(options, B.shape[-1])
        problem = traced_problem(be, A, B, C, structure=structure, scale=options.scale)
    progress.detected(structure, is_scaled=problem.units is not None)

    problem = problem._replace(guess=None if guess is None else problem.to_scaled(guess), slack=slack)
    return Task(options, structure, options.demand(epsilon(be, B)), is_eager, has_guess=guess is not None), problem


def _assumed_structure(options: Options, n: int) -> Structure:
    if isinstance(options.assume, Structure):
        return options.assume
    if options.constants is not None:
        return options.constants
    return Structure(n, is_hermitian=options.assume == "hermitian")


def solve_dense(be: Backend, task: Task, problem: Problem, strategies: list[Strategy] | None = None) -> Verdicts:
    """The minimal solvent, and the dual's if that was asked for. No failure raises."""
    strategies = plan(task) if strategies is None else strategies
    if task.is_eager:
        return _solve_both(be, problem, task=task, strategies=tuple(strategies))
    with log.muted():
        return Verdicts(*_solve_traced(be, problem, task=task, strategies=tuple(strategies)))


@compiled
def first_attempt(be: Backend, problem: Problem, *, task: Task) -> tuple[Verdict, Array]:
    """With no fallback, for a caller that has its own. Also the members whose verdict is not final."""
    with log.muted():
        first = plan(task)[0]
        return _judged_alone(be, task, first, problem, _attempt(be, task, first, problem))


def _judged_alone(
    be: Backend, task: Task, first: Strategy, problem: Problem, verdict: Verdict
) -> tuple[Verdict, Array]:
    if first.check is check_later:
        verdict = _refine(be, task, problem, verdict)
    return verdict, is_open(be, task, problem, verdict)


def minimal_solvent(be: Backend, options: Options, A: Array, B: Array, C: Array) -> Verdict:
    """For a caller that needs no derivative."""
    with be.scope():
        return solve_dense(be, *set_up(be, options, A, B, C)).X


@compiled
def _solve_traced(
    be: Backend, problem: Problem, *, task: Task, strategies: tuple[Strategy, ...]
) -> tuple[Verdict, Verdict | None]:
    verdicts = _solve_both(be, problem, task=task, strategies=strategies)
    return verdicts.X, verdicts.Y


def _solve_both(be: Backend, problem: Problem, *, task: Task, strategies: tuple[Strategy, ...]) -> Verdicts:
    first, *fallbacks = strategies
    since = progress.started(first.name)
    verdict = _attempt(be, task, first, problem)
    X, X_succeeded = _conclude(be, task, first, fallbacks, problem, verdict._replace(dual=None), since)
    if not task.options.dual:
        return Verdicts(X, None, X_succeeded)

    log.info("the dual equation follows")
    task = task.dual()
    if verdict.dual is None:
        Y, _, Y_succeeded = _solve_both(be, problem.dual(), task=task, strategies=tuple(plan(task)))
    else:
        fallbacks = [strategy for strategy in plan(task) if strategy.name != first.name]
        Y, Y_succeeded = _conclude(be, task, first, fallbacks, problem.dual(), verdict.dual, since)
    return Verdicts(X, Y, X_succeeded and Y_succeeded)


def _conclude(
    be: Backend, task: Task, first: Strategy, fallbacks: list[Strategy], problem: Problem, best: Verdict, since: float
) -> tuple[Verdict, bool]:
    """All that follows the first attempt's error bound, and whether every member is known to have succeeded."""
    if task.fallback is Fallback.HOST:
        return _by_callback(be, task, problem, *_judged_alone(be, task, first, problem, best)), False

    is_done = task.is_eager and bool(is_final(be, problem, best))
    if task.is_eager and not is_done:
        best = _refine(be, task, problem, best)
    progress.ended(be, first.name, since, best)
    if is_done:
        return best, True
    return fall_back(be, task, fallbacks, problem, best), False


def _by_callback(be: Backend, task: Task, problem: Problem, best: Verdict, wanted: Array) -> Verdict:
    """The eager verdict on the `wanted` members."""
    guess = None if problem.guess is None else problem.to_given(problem.guess)
    operands = (*problem.as_passed, guess, problem.slack)
    return call_back(be, wanted, partial(_solve_on_host, task.options), operands, best)


def _solve_on_host(options: Options, *arrays: Any) -> Verdict:
    return solve_dense(HOST, *set_up(HOST, options._replace(dual=False), *arrays)).X


def fall_back(
    be: Backend, task: Task, fallbacks: list[Strategy], problem: Problem, best: Verdict, wanted: Array = True
) -> Verdict:
    """The final verdict, after each fallback has had its turn on the `wanted` members that it can help."""
    earlier_status = best.status
    for fallback in fallbacks:
        earlier_status = best.status
        retry = fallback.can_help(best.status) & wanted & ~_is_worth_refining(task, best)
        # A callback is promised iterates of the whole batch.
        members = retry if task.options.control.callback is None else be.xp.any(retry)
        with memory.optional(be, best.X):
            best = be.repair(members, partial(_solve_and_check, be, task, fallback), (problem, best, retry), best)
    if not task.is_eager:
        best = _refine(be, task, _in_better_units(be, task, problem, best), best)
        # Only a success overturns the finding that there is no gap.
        has_no_gap = has(earlier_status, Status.NO_GAP) & ~succeeded(best.status)
        best = best._replace(status=first_that_holds(be, [(has_no_gap, Status.NO_GAP)], best.status))
    return finalised(be, task, problem, best)


def _in_better_units(be: Backend, task: Task, problem: Problem, verdict: Verdict) -> Problem:
    """Where X is huge even in scaled units, those may be the fault. An eager solve has Schur forms for that."""
    is_large = task.structure.order >= crossovers.SINGLE_SUMS_MIN_ORDER  # a second scaled copy would set the peak
    if is_large or task.options.scale is not equilibrate or task.structure.few_columns is not None:
        return problem
    is_huge = norm_inf(be, problem.to_scaled(verdict.X)) > _HUGE
    return be.repair(
        has(verdict.status, Pending.REFINEMENT) & is_huge, partial(equilibrate_again, be), (problem,), problem
    )


def _is_worth_refining(task: Task, verdict: Verdict) -> Array:
    """Traced code compiles one refinement, after all its attempts. An X that is nearly a solvent waits for that."""
    return has(verdict.status, Pending.REFINEMENT) & (verdict.residual < TOLERABLE * task.demand.eps)


def _solve_and_check(
    be: Backend, task: Task, fallback: Strategy, problem: Problem, best: Verdict, retry: Array
) -> Verdict:
    """The better of `best` and the fallback's verdict. A library may hand over members that are not to `retry` too."""
    since = progress.started(fallback.name)
    if isinstance(fallback.method, Method):
        if fallback.is_rescue and task.is_eager:
            memory.require_matrices(be, memory.FALLBACK_MATRICES, problem.given.B, "a second attempt")
        new = _attempt(be, task, fallback, problem)._replace(dual=None)
        if task.is_eager:
            new = _refine(be, task, problem, new)
        if fallback.is_rescue:
            new = new._replace(steps=best.steps, history=best.history)
        new = _keep_better(be, best, new, retry)
    else:
        new = _on_host(be, task, fallback, problem, best, retry)
    progress.ended(be, fallback.name, since, new, before=best, has_steps=not fallback.is_rescue)
    return new


def _attempt(be: Backend, task: Task, strategy: Strategy, problem: Problem) -> Verdict:
    """A proposal for every member, and its error bound."""
    if not isinstance(strategy.method, Method):
        blank = _blank(be, task, problem)
        return _on_host(be, task, strategy, problem, blank, strategy.can_help(blank.status))
    reads_values = strategy.method.reads_values or task.options.control.callback is not None
    run = uncompiled if reads_values else compiled
    return run(_propose_and_check)(be, problem, task=task, strategy=strategy)


def _propose_and_check(be: Backend, problem: Problem, *, task: Task, strategy: Strategy) -> Verdict:
    assert isinstance(strategy.method, Method)
    control = task.options.control
    proposal = strategy.method.propose(be, problem, Control(tol=control.tol) if strategy.is_rescue else control)
    verdict = strategy.check(be, task, problem, proposal)
    if proposal.dual is None:
        return verdict
    return verdict._replace(dual=strategy.check(be, task.dual(), problem.dual(), proposal.dual))


def _refine(be: Backend, task: Task, problem: Problem, verdict: Verdict) -> Verdict:
    """Decide the members that the error bound could not: in single precision where that contracts, and else in full."""

    def refine_members(arithmetic: Arithmetic, problem: Problem, verdict: Verdict) -> Verdict:
        log.info("iterative refinement, as the error bound cannot decide")
        columns = task.structure.few_columns
        return check_by_refinement(be, problem, verdict, demand=task.demand, columns=columns, arithmetic=arithmetic)

    def try_single(problem: Problem, verdict: Verdict) -> Verdict:
        new = refine_members(Arithmetic(sums_in_single=True), problem, verdict)
        return _chosen(be, succeeded(new.status), new, verdict)

    is_large = task.structure.order >= crossovers.SINGLE_SUMS_MIN_ORDER
    if task.is_eager and is_large and not is_single(be, verdict.X):
        is_due = has(verdict.status, Pending.REFINEMENT) & (verdict.steps <= crossovers.SINGLE_MAX_STEPS)
        with memory.optional(be, verdict.X):
            verdict = be.repair(is_due, try_single, (problem, verdict), verdict)

    # An eager solve has the host's double precision to turn to. Traced code has the device's, if the problem is small.
    in_double = not (task.is_eager or is_large) and is_single(be, verdict.X) and be.device_info.has_double
    last = Arithmetic(gain=0, all_in_double=True) if in_double else Arithmetic()
    is_pending = has(verdict.status, Pending.REFINEMENT)
    with memory.optional(be, verdict.X):
        return be.repair(is_pending, partial(refine_members, last), (problem, verdict), verdict)
    return verdict._replace(status=first_that_holds(be, [(is_pending, Status.INACCURATE)], verdict.status))


@compiled
def _keep_better(be: Backend, old: Verdict, new: Verdict, wanted: Array) -> Verdict:
    """The newer verdict, unless it is a failure that says less than the older one does."""
    xp = be.xp
    says_nothing = has(new.status, Status.BREAKDOWN, Status.NOT_M_MATRIX)
    roots_are_known = ~xp.isnan(old.moduli[..., 0])
    is_better = wanted & (succeeded(new.status) | ~(says_nothing | roots_are_known))
    return _chosen(be, is_better, new, old)


def _chosen(be: Backend, is_new: Array, new: Verdict, old: Verdict) -> Verdict:
    return map_arrays(lambda newer, older: be.xp.where(widened(is_new, newer), newer, older), new, old)


def _on_host(be: Backend, task: Task, strategy: Strategy, problem: Problem, best: Verdict, wanted: Array) -> Verdict:
    B = problem.given.B
    memory.require_on_host(B.shape[-1], "a Schur form on the host", is_complex=is_complex(be, B))

    def solve_member(coefficients: tuple[np.ndarray, ...], earlier: Verdict) -> Verdict:
        assert not isinstance(strategy.method, Method)
        in_double = pencil_problem(*coefficients)
        progress.going_to_lapack(strategy.name, len(earlier.X))
        return check_by_roots(task.demand, in_double, strategy.method(in_double.scaled), earlier)

    return for_each_member(be, wanted, solve_member, (problem.given.coefficients, best), best)


def _blank(be: Backend, task: Task, problem: Problem) -> Verdict:
    """No X at all."""
    xp = be.xp
    B = problem.given.B
    X = xp.broadcast_to(full(be, (1, 1), nan_like(be, B), B.dtype), B.shape)
    nothing = Proposal(
        X,
        stop=scalars(be, B, Stop.BROKE_DOWN.value, xp.int32),
        steps=scalars(be, B, 0, xp.int32),
        history=task.options.control.blank_history(be, B, doubling_limit(task.demand.eps)),
    )
    return unchecked(be, problem, X, nothing)
