"""The one loop that runs every method: it owns the cap, the stopping rule and the history."""

import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from ._equation import Problem, measure
from ._matrix import doubling_limit, each, epsilon, scalars
from ._methods import Estimate, Method

_LOG = logging.getLogger(__name__)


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

    def slots(self, method: Method, eps: float) -> int:
        """The length of the history."""
        return self.max_iter or (doubling_limit(eps) if method.doubles else method.default_steps)

    def steps(self, method: Method, eps: float) -> int:
        """The cap. Doubling beyond its limit would only find a gap that rounding has opened."""
        return min(self.slots(method, eps), doubling_limit(eps)) if method.doubles else self.slots(method, eps)


class Run(NamedTuple):
    estimate: Estimate
    dual: Estimate | None
    iterations: Array
    settled: Array  # the method converged by its own measure
    exhausted: Array  # it was still going at the cap
    history: Array | None


class _Loop(NamedTuple):
    number: Array
    state: Any
    active: Array
    iterations: Array
    error: Array
    X: Array  # the iterate at which each member stopped; None unless iterates are watched
    history: Array


def iterate(be: Backend, problem: Problem, method: Method, start: Any, control: Control) -> Run:
    xp, B = be.xp, problem.scaled.B
    eps, tol = epsilon(be, B), control.tol
    steps, slots = control.steps(method, eps), control.slots(method, eps)
    watched = tol is not None or control.history or control.callback is not None

    def watch(loop: _Loop, stepped: Array) -> _Loop:
        X = method.finish(be, problem, loop.state).X
        X = X if loop.X is None else xp.where(each(stepped), X, loop.X)
        if control.callback is not None and loop.number:
            control.callback(Progress(loop.number, problem.to_given(1 * X)))
        residual, active, history = measure(be, problem, X), loop.active, loop.history
        if tol is not None:
            active = active & ~residual.meets(tol)
        if history is not None:
            here = (be.arange(slots) == loop.number - 1) & stepped[..., None]
            history = xp.where(here, residual.given[..., None], history)
        return loop._replace(X=X, active=active, history=history)

    def advance(loop: _Loop) -> _Loop:
        if not be.compiles:
            _LOG.debug("step %d", loop.number + 1)
        state, error = method.step(be, problem, loop.state)
        error = be.select(loop.active, error, loop.error)
        active = loop.active & (error > eps) & (error < math.inf)
        iterations = be.select(loop.active, loop.iterations + 1, loop.iterations)
        new = _Loop(loop.number + 1, state, active, iterations, error, loop.X, loop.history)
        return watch(new, loop.active) if watched else new

    def begin() -> _Loop:
        active, error = scalars(be, B, True, xp.bool), scalars(be, B, math.inf)
        history = be.full((*B.shape[:-2], slots), math.nan, error.dtype) if control.history else None
        loop = _Loop(0, method.init(be, problem, start), active, scalars(be, B, 0, xp.int32), error, None, history)
        return watch(loop, active) if watched else loop

    end = be.while_loop(lambda loop: be.any(loop.active) & (loop.number < steps), advance, begin())
    if tol is not None:
        estimate, dual = Estimate(end.X), None
    else:
        estimate, dual = method.finish(be, problem, end.state), method.finish_dual(be, problem, end.state)
    return Run(estimate, dual, end.iterations, end.error <= eps, end.active, end.history)
