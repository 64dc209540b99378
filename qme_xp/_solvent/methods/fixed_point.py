"""The common part of the methods whose whole state is the iterate."""

import math
from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

from qme_backends import Array, Backend

from ..._linalg import each, epsilon, norm, ratio, scalars
from ..problem import Problem
from ..proposal import Proposal
from .loop import Iteration, with_lazy_factors


class State(NamedTuple):
    X: Array
    change: Array
    shared: Any


class FixedPoint(Iteration):
    """X ← next(X), from the guess or from zero, until X stops moving."""

    takes_guess = True

    noise_power: ClassVar[float] = 0.9
    """A relative change below eps to this power is taken for rounding noise once it stops shrinking.

    A slow iteration's changes are far below its error, so by default only those near eps are.
    """

    @abstractmethod
    def next(self, be: Backend, problem: Problem, X: Array, shared: Any) -> Array:
        """The next iterate."""

    def shared(self, be: Backend, problem: Problem) -> Any:
        """Whatever is computed once, for every step."""
        return None

    def init(self, be: Backend, problem: Problem) -> State:
        B = problem.scaled.B
        X = be.xp.zeros_like(B) if problem.guess is None else problem.guess
        return State(X, change=scalars(be, B, math.inf), shared=self.shared(be, problem))

    def step(self, be: Backend, problem: Problem, state: State) -> tuple[State, Array]:
        xp = be.xp
        X = self.next(be, problem, state.X, state.shared)
        change = ratio(be, norm(be, X - state.X), norm(be, X) + norm(be, state.X))
        has_stalled = (change >= state.change) & (change < epsilon(be, X) ** self.noise_power)
        # After a breakdown the last good iterate is kept: it may be a solvent, though not the minimal one.
        X = xp.where(each(xp.isfinite(change)), X, state.X)
        return State(X, change, state.shared), xp.where(has_stalled, 0.0, change)

    def finish(self, be: Backend, problem: Problem, state: State) -> Proposal:
        return with_lazy_factors(be, problem, state.X)
