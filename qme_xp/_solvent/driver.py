"""The ladder: propose, verify, keep the better verdict. Eager and traced solves run this same loop.

A rung runs only for the members that are not yet verified. Eagerly that is an `if`; under tracing it is a loop that
usually runs zero times.
"""

import math
import time
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qme_backends import HOST, Array, Backend, map_arrays

from .._batch import Demand, Status, for_each_member, memory, nan_like, succeeded
from .._linalg import entry_bytes, goes_on, has, is_complex, real_dtype, scalars
from . import progress
from .check.by_roots import Judgement, judge_by_roots
from .check.dense import conclude, screen
from .companion import balanced
from .methods import ITERATIONS
from .options import Options
from .problem import Problem
from .proposal import Proposal, Stop
from .strategies import Rung, Runs
from .structure import Structure
from .verdict import Verdict, failure_after, refusal

_BEYOND_HELP = (Status.MAX_ITER, Status.NONFINITE_INPUT, Status.NOT_M_MATRIX)  # each is the caller's to mend


class Task(NamedTuple):
    """All that is static in a solve."""

    options: Options
    structure: Structure
    demand: Demand


class Outcome(NamedTuple):
    verdict: Verdict
    steps: Array
    history: Array | None
    moduli: Array  # of the n-th and the next root, along the last axis; NaN unless a Schur form has found them


class Attempt(NamedTuple):
    outcome: Outcome
    dual: Outcome | None = None  # for the dual equation, where the same iteration gave one


class Climbed(NamedTuple):
    outcome: Outcome
    may_have_failed: bool  # False spares an eager caller a wait for the device


class _Turn(NamedTuple):
    number: Any  # of the rung: a Python number, unless traced
    best: Outcome


def climb(be: Backend, task: Task, rungs: list[Rung], problem: Problem, first: Outcome, since: float) -> Climbed:
    """The best outcome for each member, where `first` is that of the first rung's attempt, which began at `since`."""
    if be.can_read(first.verdict.status) and not be.run(_any_failed, None, first.verdict.status):
        _report(be, rungs[0], since, None, first)
        return Climbed(first, may_have_failed=False)

    # A compiler meets each rung once in this body, and the verifier's measurement only once.
    def turn(old: _Turn) -> _Turn:
        best = old.best
        for number, rung in enumerate(rungs[1:], start=1):
            is_due = old.number == number
            if is_due is not False:  # a compiled loop counts in an array, so any rung may be due
                best = _try_rung(be, task, rung, problem, best, is_due)
        verdict = conclude(be, task.demand, task.structure, problem, best.verdict)
        return _Turn(old.number + 1, best._replace(verdict=verdict))

    def reported_turn(old: _Turn) -> _Turn:
        start = time.perf_counter()
        new = turn(old)
        if not isinstance(old.number, int):
            return new
        if old.number == 0:
            _report(be, rungs[0], since, None, new.best)
        elif new.best.verdict is not old.best.verdict:  # it is the same one if no member wanted this rung
            _report(be, rungs[old.number], start, old.best.verdict.status, new.best)
        return new

    def is_going(state: _Turn) -> Array:
        verdict = state.best.verdict
        is_waiting = verdict.needs_measuring | verdict.needs_signs
        return goes_on(be, _is_open(verdict.status) | is_waiting, state.number < len(rungs))

    return Climbed(be.while_loop(is_going, reported_turn, _Turn(0, first)).best, may_have_failed=True)


def _report(be: Backend, rung: Rung, since: float, before: Array | None, outcome: Outcome) -> None:
    progress.ended(be, rung.name, since, before, outcome.verdict, None if rung.is_rescue else outcome.steps)


def attempt(be: Backend, task: Task, rung: Rung, problem: Problem) -> Attempt:
    """Run a rung on every member, and give its proposal the cheap test."""
    if rung.runs is Runs.ON_HOST:
        blank = _blank(be, task, problem)
        return Attempt(_on_host(be, task, rung, problem, blank, _is_open(blank.verdict.status)))
    if be.can_read(problem.given.B):
        progress.started(rung.name)
    if rung.runs is Runs.EAGERLY:
        return _propose_and_screen(be, (task, rung), problem)
    return be.run(_propose_and_screen, (task, rung), problem)


def _any_failed(be: Backend, static: None, status: Array) -> Array:
    return be.any(~succeeded(status))


def _is_open(status: Array) -> Array:
    return ~(succeeded(status) | has(status, *_BEYOND_HELP))


def _try_rung(be: Backend, task: Task, rung: Rung, problem: Problem, best: Outcome, is_due: Array | bool) -> Outcome:
    status = best.verdict.status
    wanted = _is_open(status) & is_due
    for failure in rung.cannot_help:
        wanted = wanted & ~has(status, failure)

    def improve(problem: Problem, best: Outcome, wanted: Array) -> Outcome:
        if rung.runs is Runs.ON_HOST:
            return _on_host(be, task, rung, problem, best, wanted)
        B = problem.given.B
        if rung.is_rescue and be.can_read(B):
            memory.require_matrices(
                be, memory.RARE_STEP_MATRICES, tuple(B.shape), entry_bytes(be, B), "a second attempt"
            )
        new = attempt(be, task, rung, problem).outcome
        if rung.is_rescue:
            new = new._replace(steps=best.steps, history=best.history)
        return be.run(_keep_better, None, best, new, wanted)

    # A callback is promised iterates of the whole batch.
    members = wanted if task.options.control.callback is None else be.any(wanted)
    return be.repair(members, improve, (problem, best, wanted), best)


def _keep_better(be: Backend, static: None, old: Outcome, new: Outcome, wanted: Array) -> Outcome:
    """The newer outcome, unless it is a failure that says less than the older one does."""
    xp = be.xp
    verdict = new.verdict
    is_hopeful = succeeded(verdict.status) | verdict.needs_measuring | verdict.needs_signs
    says_nothing = has(verdict.status, Status.BREAKDOWN, Status.NOT_M_MATRIX)
    roots_have_spoken = ~xp.isnan(old.moduli[..., 0])
    is_better = wanted & (is_hopeful | ~(says_nothing | roots_have_spoken))

    def choose(newer: Array, older: Array) -> Array:
        if newer.ndim == is_better.ndim:
            return be.select(is_better, newer, older)
        return xp.where(is_better[(..., *[None] * (newer.ndim - is_better.ndim))], newer, older)

    return map_arrays(choose, new, old)


def _propose_and_screen(be: Backend, static: tuple[Task, Rung], problem: Problem) -> Attempt:
    task, rung = static

    def screened(problem: Problem, proposal: Proposal) -> Outcome:
        verdict = screen(be, task.demand, problem, proposal)
        history = proposal.history
        if history is None:  # a rung that has no steps
            history = task.options.control.blank_history(be, ITERATIONS["cr"], proposal.X)
        return Outcome(verdict, proposal.steps, history, _unknown_moduli(be, proposal.X))

    proposal = rung.propose(be, problem, task.options, task.structure)
    if proposal.dual is None:
        return Attempt(screened(problem, proposal))
    return Attempt(screened(problem, proposal), screened(problem.dual(), proposal.dual))


def _on_host(be: Backend, task: Task, rung: Rung, problem: Problem, best: Outcome, wanted: Array) -> Outcome:
    B = problem.given.B
    if be.can_read(B):
        memory.require_schur_form(B.shape[-1], is_complex=is_complex(be, B))
    operands = (problem.given.coefficients, best.verdict)
    so_far = Judgement(best.verdict, best.moduli)
    verdict, moduli = for_each_member(be, wanted, partial(_judge_member, task, rung), operands, so_far)
    return best._replace(verdict=verdict, moduli=moduli)


def _judge_member(task: Task, rung: Rung, coefficients: tuple[np.ndarray, ...], earlier: Verdict) -> Judgement:
    equation = balanced(*coefficients)
    progress.going_to_lapack(rung.name, len(earlier.X))
    proposal = rung.propose(HOST, equation.problem, task.options, task.structure)
    return judge_by_roots(task.demand, equation, proposal, earlier)


def _blank(be: Backend, task: Task, problem: Problem) -> Outcome:
    """No X at all."""
    xp = be.xp
    B = problem.given.B
    X = xp.broadcast_to(be.full((1, 1), nan_like(be, B), B.dtype), B.shape)
    status = failure_after(be, problem, scalars(be, B, Stop.BROKE_DOWN.value, xp.int32))
    return Outcome(
        verdict=refusal(be, X, status, residual=scalars(be, B, math.nan)),
        steps=scalars(be, B, 0, xp.int32),
        history=task.options.control.blank_history(be, ITERATIONS["cr"], B),
        moduli=_unknown_moduli(be, B),
    )


def _unknown_moduli(be: Backend, B: Array) -> Array:
    return be.full((*B.shape[:-2], 2), math.nan, real_dtype(be, B))
