"""Algorithm 3.1 from a generic guess, for which no matrix on the way is singular unless the equation forces it."""

import math
from dataclasses import dataclass

from qme_backends import Backend

from .._equation.matrix import each, noise
from .._equation.problem import Problem
from .._equation.scaling import root_scale
from .base import Proposal
from .doubling import Doubling, State


@dataclass(frozen=True)
class Restart(Doubling):
    def init(self, be: Backend, problem: Problem, guess: None) -> State:
        B = problem.scaled.B
        size = 2 * each(root_scale(be, problem.scaled.norms)) / math.sqrt(B.shape[-1])
        return super().init(be, problem, noise(be, B, B.shape[-1]) * size)

    def finish(self, be: Backend, problem: Problem, state: State) -> Proposal:
        """The guess costs digits, so the result is always measured and corrected."""
        return Proposal(state.pencil.X + state.guess)
