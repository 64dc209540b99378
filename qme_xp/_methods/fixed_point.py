"""The common part of the methods whose whole state is the iterate."""

import math
from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

from qme_backends import Array, Backend

from .._equation.matrix import each, epsilon, ratio, scalars
from .._equation.problem import Problem
from .base import Method, Proposal, factor_on_demand


class State(NamedTuple):
    X: Array
    change: Array
    fixed: Any  # whatever every step can share


class FixedPoint(Method):
    """X ← next(X), from the guess or from zero, until X stops moving."""

    takes_guess = True

    noise: ClassVar[float]
    """A relative change below eps to this power is taken for rounding noise once it stops shrinking."""

    @abstractmethod
    def next(self, be: Backend, problem: Problem, X: Array, fixed: Any) -> Array: ...

    def shared(self, be: Backend, problem: Problem) -> Any:
        return None

    def init(self, be: Backend, problem: Problem, guess: Array | None) -> State:
        B = problem.scaled.B
        return State(
            be.xp.zeros_like(B) if guess is None else guess, scalars(be, B, math.inf), self.shared(be, problem)
        )

    def step(self, be: Backend, problem: Problem, state: State) -> tuple[State, Array]:
        xp, X = be.xp, self.next(be, problem, state.X, state.fixed)
        change = ratio(be, be.norm(X - state.X), be.norm(X) + be.norm(state.X))
        stalled = (change >= state.change) & (change < epsilon(be, X) ** self.noise)
        # After a breakdown the last good iterate is kept: it may be a solvent, though not the minimal one.
        return State(xp.where(each(xp.isfinite(change)), X, state.X), change, state.fixed), xp.where(
            stalled, 0.0, change
        )

    def finish(self, be: Backend, problem: Problem, state: State) -> Proposal:
        return Proposal(state.X, factor_on_demand(be, problem, state.X))
