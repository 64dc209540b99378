"""The one loop that runs every iterative method: it owns the cap, the stopping rule and the history."""

import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from qme_backends import HOST, Array, Backend

from ..._batch import log
from ..._linalg import copied, each, epsilon, first_that_holds, goes_on, real_dtype
from ..._stein import doubling_limit
from ..problem import Problem
from ..proposal import Factors, Proposal, Stop
from ..residual import residual_of
from .base import Iterate, Method

_FIRST_TERMS = 8  # powers that a matrix far from normal may need before it begins to decay


class Progress(NamedTuple):
    """What a callback is given after each step."""

    iteration: int
    X: Array


class Control(NamedTuple):
    """When to stop, and what to report on the way."""

    tol: float | None = None
    max_iter: int | None = None
    history: bool = False
    callback: Callable[[Progress], object] | None = None

    @property
    def is_watched(self) -> bool:
        """Whether every iterate has to be formed."""
        return self.tol is not None or self.history or self.callback is not None

    def cap(self, method: Method, eps: float) -> int:
        if not method.doubles:
            return method.default_steps if self.max_iter is None else self.max_iter
        # Doubling beyond its limit would only find a gap that rounding has opened.
        limit = doubling_limit(eps)
        return limit if self.max_iter is None else min(self.max_iter, limit)

    def blank_history(self, be: Backend, method: Method, B: Array) -> Array | None:
        if not self.history:
            return None
        length = self.cap(method, epsilon(be, B)) if self.max_iter is None else self.max_iter
        return be.full((*B.shape[:-2], length), math.nan, real_dtype(be, B))


class _Loop(NamedTuple):
    number: Any  # a Python number, unless traced
    state: Any
    active: Array
    steps: Array
    error: Array
    X: Array | None  # the iterate at which each member stopped, if iterates are watched
    history: Array | None


def iterate(be: Backend, problem: Problem, method: Method, control: Control) -> Proposal:
    B = problem.scaled.B
    eps = epsilon(be, B)
    batch = tuple(B.shape[:-2])
    cap = control.cap(method, eps)
    keeper = HOST if method.reads_values else be  # where the members' scalars are

    def begin() -> _Loop:
        loop = _Loop(
            number=0,
            state=method.init(be, problem),
            active=keeper.full(batch, True, keeper.xp.bool),
            steps=keeper.full(batch, 0, keeper.xp.int32),
            error=keeper.full(batch, math.inf, float if method.reads_values else real_dtype(be, B)),
            X=None,
            history=control.blank_history(be, method, B),
        )
        return _watch(be, problem, method, control, loop, loop.active) if control.is_watched else loop

    def advance(old: _Loop) -> _Loop:
        state, error = method.step(be, problem, old.state)
        if isinstance(old.number, int) and log.is_listening(logging.DEBUG) and keeper.can_read(error):
            log.debug(f"step {old.number + 1}, error about {keeper.to_host(error).max():.0e}")
        steps = old.steps + 1
        if len(batch) > 0:
            error = keeper.select(old.active, error, old.error)
            steps = keeper.select(old.active, steps, old.steps)
        active = old.active & (error > eps) & (error < math.inf)
        new = _Loop(old.number + 1, state, active, steps, error, old.X, old.history)
        return _watch(be, problem, method, control, new, old.active) if control.is_watched else new

    def is_going(loop: _Loop) -> Array:
        if isinstance(loop.number, int) and loop.number == 0 and control.tol is None:
            return True  # known without a wait for the device
        return goes_on(keeper, loop.active, loop.number < cap)

    def on_device(values: Array) -> Array:
        if keeper is be:
            return values
        return be.asarray(values, be.xp.int32) if len(batch) > 0 else be.full((), int(values), be.xp.int32)

    end = be.while_loop(is_going, advance, begin())
    reasons = [(end.active, _stop_at_cap(method, cap, eps)), (end.error < math.inf, Stop.SETTLED)]
    stop = on_device(first_that_holds(keeper, reasons, Stop.BROKE_DOWN))
    steps = on_device(end.steps)

    def proposal_of(found: Iterate) -> Proposal:
        evidence = found.evidence
        if isinstance(evidence, Factors):
            evidence = evidence._replace(terms=_terms(method, end.number))
        return Proposal(found.X, stop, steps, evidence)

    found = method.finish(be, problem, end.state)
    if control.tol is not None:
        return proposal_of(_at_tol(found, end.X))._replace(history=end.history)
    dual = method.finish_dual(be, problem, end.state)
    return proposal_of(found)._replace(history=end.history, dual=None if dual is None else proposal_of(dual))


def _watch(be: Backend, problem: Problem, method: Method, control: Control, loop: _Loop, stepped: Array) -> _Loop:
    """Form the iterate of the members that have `stepped`, report it, and test it against tol."""
    xp = be.xp
    X = method.finish(be, problem, loop.state).X
    if loop.X is not None:
        X = xp.where(each(stepped), X, loop.X)
    if control.callback is not None and loop.number > 0:
        control.callback(Progress(loop.number, problem.to_given(copied(X))))
    residual = residual_of(be, problem, X)
    loop = loop._replace(X=X)
    if control.tol is not None:
        loop = loop._replace(active=loop.active & ~residual.meets(control.tol))
    if loop.history is not None:
        is_slot = (be.arange(loop.history.shape[-1]) == loop.number - 1) & stepped[..., None]
        loop = loop._replace(history=xp.where(is_slot, residual.given[..., None], loop.history))
    return loop


def _stop_at_cap(method: Method, cap: int, eps: float) -> Stop:
    if not method.doubles or cap < doubling_limit(eps):
        return Stop.AT_MAX_ITER
    return Stop.FOUND_NO_GAP if method.can_show_no_gap else Stop.BROKE_DOWN


def _terms(method: Method, steps: Any) -> Any:
    """About how many powers vanish together to the verifier's satisfaction, when `steps` took them to eps."""
    if method.doubles:
        return _FIRST_TERMS + 5 / 16 * 2.0**steps
    return 2 * (_FIRST_TERMS + steps)


def _at_tol(last: Iterate, X: Array) -> Iterate:
    """The iterate at which each member stopped. It is not the one that the last factors were made for."""
    if isinstance(last.evidence, Factors):
        return Iterate(X, Factors(last.evidence.solve))
    return Iterate(X, last.evidence)
