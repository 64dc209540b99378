"""The ladder: every way to find X, cheapest first. Eager and traced solves climb the same one.

A rung runs only for the members that are not yet verified. After each, the verifier measures the members in doubt,
and corrects them where that is allowed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from .._accuracy import signs
from .._accuracy.verifier import Demand, Verdict, examine
from .._equation.collapse import MIN_ORDER
from .._equation.matrix import epsilon, is_complex, is_single
from .._equation.messages import QZ_ORDER
from .._equation.problem import Problem
from .._equation.results import Status, has
from . import memory, rungs
from .rungs import Outcome, Request


class Rung(NamedTuple):
    attempt: Callable[..., Outcome]
    applies: Callable[[Request], bool]
    cannot_help: tuple[Status, ...] = ()


_NO_GAP = (Status.NO_GAP, Status.CRITICAL, Status.NOT_MINIMAL)
_WITHOUT_GAP = (*_NO_GAP, Status.BREAKDOWN)

LADDER = (
    Rung(rungs.entrywise, lambda r: r.precision == "entrywise"),
    Rung(rungs.banded, lambda r: r.is_default and r.structure.sparse and r.solve_windows is not None),
    Rung(rungs.mixed, lambda r: r.precision == "mixed" and r.method != "qz"),
    Rung(rungs.shrinking, lambda r: r.can_steer and (r.order >= MIN_ORDER or r.structure.thin)),
    Rung(rungs.definite, lambda r: r.is_auto and r.structure.definite and not (r.can_steer and r.order >= MIN_ORDER)),
    Rung(rungs.plain, lambda r: r.precision != "entrywise" and r.method != "qz", _NO_GAP),
    Rung(rungs.restart, lambda r: r.is_auto, _NO_GAP),
    Rung(rungs.qz, lambda r: r.method == "qz" or (r.is_auto and r.may_use_host and r.order <= QZ_ORDER)),
    Rung(rungs.entrywise_at_last, lambda r: r.is_default and r.may_use_host and r.order <= QZ_ORDER, _WITHOUT_GAP),
    Rung(rungs.judged_by_qz, lambda r: r.is_named and r.may_use_host and r.order <= QZ_ORDER, (Status.BREAKDOWN,)),
)

_FINAL = (Status.CONVERGED, Status.MAX_ITER, Status.NONFINITE_INPUT, Status.NOT_M_MATRIX)


class _Climb(NamedTuple):
    number: Any
    outcome: Outcome


def climb(be: Backend, request: Request, problem: Problem, guess: Any, first: Outcome | None = None) -> Outcome:
    """The outcome for each member. `first` is an attempt that has been made already.

    Its `moduli` are None if it is known that every member succeeded.
    """
    ladder: list[Any] = [rung for rung in LADDER if rung.applies(request)]
    if first is None:
        first = ladder[0].attempt(be, request, problem, guess, None)
    else:
        ladder.insert(0, None)
    dual, B = first.dual, problem.scaled.B
    demand = request.demand(epsilon(be, B))
    if request.eager and not be.run(_needs_more, request, first.verdict):
        return first
    first = first._replace(dual=None, moduli=rungs.unknown_moduli(be, B) if first.moduli is None else first.moduli)
    later = request._replace(
        dual=False, control=request.control._replace(callback=None) if B.ndim > 2 else request.control
    )

    def unverified(outcome: Outcome) -> Array:
        return ~has(outcome.verdict.status, *_FINAL)

    # One loop, so that a compiler meets the verifier only once.
    def turn(state: _Climb) -> _Climb:
        outcome = state.outcome
        for number, rung in enumerate(ladder[1:], 1):
            if (now := state.number == number) is not False:
                members = ~has(outcome.verdict.status, *_FINAL, *rung.cannot_help) & now
                outcome = be.repair(members, partial(_retry, be, later, rung), (problem, guess, outcome), outcome)
        verdict = outcome.verdict
        verdict = be.repair(verdict.doubt, partial(_measure, be, demand), (problem, verdict), verdict)
        return _Climb(state.number + 1, outcome._replace(verdict=verdict))

    def going(state: _Climb) -> Array:
        return be.any(unverified(state.outcome) | state.outcome.verdict.doubt) & (state.number < len(ladder))

    state, first = [_Climb(0, first)], None
    outcome = be.while_loop(going, turn, state.pop()).outcome
    if _keeps_signs(be, request, B):
        outcome = outcome._replace(verdict=signs.tidy(be, problem, outcome.verdict))
    return outcome._replace(dual=dual)


def _retry(be: Backend, request: Request, rung: Rung, problem: Problem, guess: Any, before: Outcome) -> Outcome:
    outcome = rung.attempt(be, request, problem, guess, before)
    return outcome._replace(moduli=before.moduli) if outcome.moduli is None else outcome


def _keeps_signs(be: Backend, request: Request, B: Array) -> bool:
    """Whether signs and zeros are to be restored. The entrywise method never loses them."""
    return request.precision != "entrywise" and not is_complex(be, B) and B.shape[-1] > 1


def _needs_more(be: Backend, request: Request, verdict: Verdict) -> Array:
    failed = ~has(verdict.status, Status.CONVERGED)
    if _keeps_signs(be, request, verdict.X):
        failed = failed | signs.is_suspect(be, verdict.X)
    return be.any(failed)


def _measure(be: Backend, demand: Demand, problem: Problem, verdict: Verdict) -> Verdict:
    X = verdict.X
    if be.can_read(X):
        entry = (4 if is_single(be, X) else 8) * (2 if is_complex(be, X) else 1)
        memory.require_memory(be, memory.MEASURE, tuple(X.shape), entry, "measuring the error of a doubtful X")
    return be.run(examine, demand, problem, verdict)
