"""The one loop that runs every iterative method: it owns the cap, the stopping rule and the history."""

import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from qme_backends import HOST, Array, Backend

from .._equation.matrix import doubling_limit, each, epsilon, real_dtype
from .._equation.problem import Problem, residual_of
from .base import Method, Proposal

_LOG = logging.getLogger(__name__)


class Progress(NamedTuple):
    """What a callback is given after each step."""

    iteration: int
    X: Array


class Control(NamedTuple):
    """When to stop, and what to report on the way."""

    tol: float | None = None
    max_iter: int | None = None
    history: int = 0  # its length, if one is wanted
    callback: Callable[[Progress], object] | None = None

    @property
    def watched(self) -> bool:
        """Whether every iterate has to be formed."""
        return self.tol is not None or self.history > 0 or self.callback is not None

    def cap(self, method: Method, eps: float) -> int:
        """Doubling beyond its limit would only find a gap that rounding has opened."""
        most = doubling_limit(eps) if method.doubles else self.max_iter or method.default_steps
        return min(self.max_iter or most, most)


class Run(NamedTuple):
    proposal: Proposal
    dual: Proposal | None
    steps: Any  # of the slowest member: a Python number, unless traced
    iterations: Array
    settled: Array  # the method converged by its own measure
    exhausted: Array  # it was still going at the cap
    history: Array | None


class _Loop(NamedTuple):
    number: Any
    state: Any
    active: Array
    iterations: Array
    error: Array
    X: Array  # the iterate at which each member stopped; None unless iterates are watched
    history: Array


def iterate(be: Backend, problem: Problem, method: Method, guess: Array | None, control: Control) -> Run:
    xp, B = be.xp, problem.scaled.B
    eps, tol, batch = epsilon(be, B), control.tol, tuple(B.shape[:-2])
    cap, watched = control.cap(method, eps), control.watched
    keeper = HOST if method.reads_values else be  # where the members' scalars are

    def watch(loop: _Loop, stepped: Array) -> _Loop:
        X = method.finish(be, problem, loop.state).X
        X = X if loop.X is None else xp.where(each(stepped), X, loop.X)
        if control.callback is not None and loop.number:
            control.callback(Progress(loop.number, problem.to_given(1 * X)))
        residual, active, history = residual_of(be, problem, X), loop.active, loop.history
        if tol is not None:
            active = active & ~residual.meets(tol)
        if history is not None:
            here = (be.arange(control.history) == loop.number - 1) & stepped[..., None]
            history = xp.where(here, residual.given[..., None], history)
        return loop._replace(X=X, active=active, history=history)

    def advance(loop: _Loop) -> _Loop:
        if isinstance(loop.number, int):
            _LOG.debug("step %d", loop.number + 1)
        state, error = method.step(be, problem, loop.state)
        iterations = loop.iterations + 1
        if batch:
            error, iterations = (
                keeper.select(loop.active, error, loop.error),
                keeper.select(loop.active, iterations, loop.iterations),
            )
        active = loop.active & (error > eps) & (error < math.inf)
        new = _Loop(loop.number + 1, state, active, iterations, error, loop.X, loop.history)
        return watch(new, loop.active) if watched else new

    def going(loop: _Loop) -> Array:
        fresh = isinstance(loop.number, int) and not loop.number and tol is None  # spares a wait for the device
        return fresh or keeper.any(loop.active) & (loop.number < cap)

    def begin() -> _Loop:
        active, count = keeper.full(batch, True, keeper.xp.bool), keeper.full(batch, 0, keeper.xp.int32)
        error = keeper.full(batch, math.inf, float if method.reads_values else real_dtype(be, B))
        loop = _Loop(0, method.init(be, problem, guess), active, count, error, None, blank_history(be, B, control))
        return watch(loop, active) if watched else loop

    def sent(x: Array, dtype: Any) -> Array:
        return x if keeper is be else be.asarray(x, dtype) if batch else be.full((), x.item(), dtype)

    end = be.while_loop(going, advance, begin())
    proposal, dual = method.finish(be, problem, end.state), method.finish_dual(be, problem, end.state)
    if tol is not None:
        proposal, dual = proposal._replace(X=end.X, solved=False), None
    settled, exhausted = (sent(x, xp.bool) for x in (~end.active & (end.error < math.inf), end.active))
    return Run(proposal, dual, end.number, sent(end.iterations, xp.int32), settled, exhausted, end.history)


def blank_history(be: Backend, B: Array, control: Control) -> Array | None:
    return be.full((*B.shape[:-2], control.history), math.nan, real_dtype(be, B)) if control.history else None
