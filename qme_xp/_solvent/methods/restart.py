"""Algorithm 3.1 from a generic guess, for which no matrix on the way is singular unless the equation forces it.

Some may still be nearly so, which can cost X most of its digits. A second pass starts from that X, and so inverts
only matrices near the identity.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from ..._linalg import each, eye, has, is_complex, noise, scalars
from ..problem import Equation, Problem
from ..proposal import Proposal, Stop
from ..scaling import root_scale
from .base import Control, Method
from .doubling import Doubling

_PASSES = 2
_DIAGONAL = 0.33 + 0.41j  # of the guess: no root that a model is likely to have, and away from the real axis
_NOISE = 0.5  # in the guess. More would make the iterates far from normal


def generic_guess(be: Backend, eq: Equation, width: int) -> Array:
    """That many columns of a matrix with about the norm that the solvent should have."""
    n = eq.B.shape[-1]
    diagonal = _DIAGONAL if is_complex(be, eq.B) else _DIAGONAL.real
    guess = diagonal * eye(be, n, eq.B.dtype)[:, :width] + noise(be, eq.B, width) * (2 * _NOISE / math.sqrt(n))
    return guess * each(root_scale(be, eq.norms))


class _Passes(NamedTuple):
    number: Any  # a Python number, unless traced
    X: Array
    stop: Array
    steps: Array


@dataclass(frozen=True)
class Restart(Method):
    def propose(self, be: Backend, problem: Problem, control: Control) -> Proposal:
        """With no factors to bound its error by, the result is always refined."""
        xp = be.xp
        eq = problem.scaled

        def again(old: _Passes) -> _Passes:
            new = Doubling().propose(be, problem._replace(guess=old.X), control)
            is_better = has(new.stop, Stop.SETTLED) | (old.number == 0)
            X = xp.where(each(is_better), new.X, old.X)
            return _Passes(old.number + 1, X, xp.where(is_better, new.stop, old.stop), new.steps)

        zero = scalars(be, eq.B, 0, xp.int32)
        start = _Passes(0, generic_guess(be, eq, width=eq.B.shape[-1]), stop=zero, steps=zero)
        end = be.while_loop(lambda passes: passes.number < _PASSES, again, start)
        return Proposal(end.X, stop=end.stop, steps=end.steps)
