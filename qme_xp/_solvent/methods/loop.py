"""The one loop that runs every iterative method: it owns the cap, the stopping rule and the history."""

import math
from abc import abstractmethod
from functools import cache
from typing import Any, ClassVar, NamedTuple

from qme_backends import HOST, Array, Backend

from ..._batch import log
from ..._linalg import (
    arange,
    copied,
    dense,
    doubling_limit,
    each,
    epsilon,
    first_that_holds,
    full,
    goes_on,
    is_first_pass,
    real_dtype,
)
from ..problem import Problem, linear_factor
from ..proposal import Proposal, Stop
from ..residual import residual_of
from .base import Control, Method, Progress


class Iteration(Method):
    """An iteration on `problem.scaled`. A member that has converged must stay so under further steps."""

    doubles: ClassVar[bool] = False
    """Whether step k works with the roots' 2ᵏ-th powers."""

    default_steps: ClassVar[int] = 1000
    """The cap for a method that does not double."""

    @property
    def can_show_no_gap(self) -> bool:
        """Whether doubling to its limit says something of the roots, and not of an assumption that was false."""
        return self.doubles

    @abstractmethod
    def init(self, be: Backend, problem: Problem) -> Any:
        """The first state."""

    @abstractmethod
    def step(self, be: Backend, problem: Problem, state: Any) -> tuple[Any, Array]:
        """The next state, and the relative error that remains in it: not finite after a breakdown.

        The old state may be overwritten. A method that reads values gives the error as a NumPy array.
        """

    @abstractmethod
    def finish(self, be: Backend, problem: Problem, state: Any) -> Proposal:
        """The iterate that the state stands for."""

    def cap(self, eps: float) -> int:
        """Doubling beyond its limit would only find a gap that rounding has opened."""
        return doubling_limit(eps) if self.doubles else self.default_steps

    def propose(self, be: Backend, problem: Problem, control: Control) -> Proposal:
        return _iterate(be, problem, self, control)


def with_lazy_factors(be: Backend, problem: Problem, X: Array) -> Proposal:
    """For a method that has not factored A X + B on its way. That is done if the check asks."""
    factor = cache(lambda: be.factor(linear_factor(be, problem.scaled, X)))
    return Proposal(X, solve=lambda b: factor()(b))


class _Loop(NamedTuple):
    number: Any  # a Python number, unless traced
    state: Any
    active: Array
    steps: Array
    error: Array
    X: Array | None  # the iterate at which each member stopped, if iterates are formed
    history: Array | None


def _iterate(be: Backend, problem: Problem, method: Iteration, control: Control) -> Proposal:
    B = problem.scaled.B
    eps = epsilon(be, B)
    batch = tuple(B.shape[:-2])
    cap = method.cap(eps)
    if control.max_iter is not None:
        cap = min(cap, control.max_iter) if method.doubles else control.max_iter
    of_flags = HOST if method.reads_values else be  # where the members' scalars are

    def begin() -> _Loop:
        loop = _Loop(
            number=0,
            state=method.init(be, problem),
            active=full(of_flags, batch, True, of_flags.xp.bool),
            steps=full(of_flags, batch, 0, of_flags.xp.int32),
            error=full(of_flags, batch, math.inf, float if method.reads_values else real_dtype(be, B)),
            X=None,
            history=control.blank_history(be, B, method.cap(eps)),
        )
        return _with_iterate(be, problem, method, control, loop, loop.active) if control.needs_iterates else loop

    def advance(old: _Loop) -> _Loop:
        state, error = method.step(be, problem, old.state)
        log.step(of_flags, old.number + 1, error)
        steps = old.steps + 1
        if len(batch) > 0:
            error = of_flags.xp.where(old.active, error, old.error)
            steps = of_flags.xp.where(old.active, steps, old.steps)
        active = old.active & (error > eps) & (error < math.inf)
        new = _Loop(old.number + 1, state, active, steps, error, old.X, old.history)
        return _with_iterate(be, problem, method, control, new, old.active) if control.needs_iterates else new

    def is_going(loop: _Loop) -> Array:
        if is_first_pass(loop.number) and control.tol is None:
            return True
        return goes_on(of_flags, loop.active, loop.number < cap)

    def on_device(values: Array) -> Array:
        if of_flags is be:
            return values
        return be.asarray(values, be.xp.int32) if len(batch) > 0 else full(be, (), int(values), be.xp.int32)

    end = be.while_loop(is_going, advance, begin())
    reasons = [(end.active, _stop_at_cap(method, cap, eps)), (end.error < math.inf, Stop.SETTLED)]
    stop = on_device(first_that_holds(of_flags, reasons, Stop.BROKE_DOWN))
    steps = on_device(end.steps)

    last = method.finish(be, problem, end.state)
    X = last.X if control.tol is None else end.X
    dual = None if last.dual is None else last.dual._replace(stop=stop, steps=steps)
    return Proposal(X, last.solve, stop, steps, end.history, dual)


def _with_iterate(
    be: Backend, problem: Problem, method: Iteration, control: Control, loop: _Loop, stepped: Array
) -> _Loop:
    """Form the iterate of the members that have `stepped`, report it, and test it against tol."""
    xp = be.xp
    X = dense(be, method.finish(be, problem, loop.state).X)
    if loop.X is not None:
        X = xp.where(each(stepped), X, loop.X)
    if control.callback is not None and loop.number > 0:
        control.callback(Progress(loop.number, problem.to_given(copied(X))))
    residual = residual_of(be, problem, X)
    loop = loop._replace(X=X)
    if control.tol is not None:
        loop = loop._replace(active=loop.active & ~residual.meets(control.tol))
    if loop.history is not None:
        is_slot = (arange(be, loop.history.shape[-1]) == loop.number - 1) & stepped[..., None]
        loop = loop._replace(history=xp.where(is_slot, residual.given[..., None], loop.history))
    return loop


def _stop_at_cap(method: Iteration, cap: int, eps: float) -> Stop:
    if not method.doubles or cap < doubling_limit(eps):
        return Stop.AT_MAX_ITER
    return Stop.FOUND_NO_GAP if method.can_show_no_gap else Stop.BROKE_DOWN
