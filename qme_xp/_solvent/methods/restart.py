"""Algorithm 3.1 from a generic guess, for which no matrix on the way is singular unless the equation forces it."""

import math
from dataclasses import dataclass

from qme_backends import Array, Backend

from ..._linalg import each, noise
from ..problem import Equation, Problem
from ..proposal import Proposal
from ..scaling import root_scale
from .doubling import Doubling, State


def generic_guess(be: Backend, eq: Equation, width: int) -> Array:
    """That many columns of a matrix with about the norm that the solvent should have."""
    size = 2 * each(root_scale(be, eq.norms)) / math.sqrt(eq.B.shape[-1])
    return noise(be, eq.B, width) * size


@dataclass(frozen=True)
class Restart(Doubling):
    def init(self, be: Backend, problem: Problem) -> State:
        eq = problem.scaled
        return super().init(be, problem._replace(guess=generic_guess(be, eq, width=eq.B.shape[-1])))

    def finish(self, be: Backend, problem: Problem, state: State) -> Proposal:
        """The guess costs digits. With no factors to bound its error by, the result is always refined."""
        return Proposal(state.pencil.X + state.guess)
