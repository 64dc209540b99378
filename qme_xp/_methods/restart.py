"""Algorithm 3.1 from a generic guess, for which no matrix on the way is singular unless the equation forces it."""

import math
from dataclasses import dataclass

from qme_backends import Backend

from .._equation.problem import Problem
from .._equation.scaling import root_scale
from .._linalg.probes import noise
from .._linalg.scalars import each
from .base import Iterate
from .doubling import Doubling, State


@dataclass(frozen=True)
class Restart(Doubling):
    def init(self, be: Backend, problem: Problem) -> State:
        B = problem.scaled.B
        n = B.shape[-1]
        # The guess has about the norm that the solvent should have.
        size = 2 * each(root_scale(be, problem.scaled.norms)) / math.sqrt(n)
        return super().init(be, problem._replace(guess=noise(be, B, n) * size))

    def finish(self, be: Backend, problem: Problem, state: State) -> Iterate:
        """The guess costs digits. With no evidence, the result is always measured and corrected."""
        return Iterate(state.pencil.X + state.guess, evidence=None)
