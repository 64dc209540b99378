"""The paper's five baselines. It names them without defining them; these reproduce its tables."""

from dataclasses import dataclass

from qme_backends import Array, Backend

from .._equation import Problem
from .._matrix import dense, diagonal, each, times
from .fixed_point import FixedPoint


@dataclass(frozen=True)
class Bernoulli(FixedPoint):
    """With the diagonal update s = γ min(1, minᵢ |Xᵢᵢ|), the next iterate is

    −(B + A X − s A)⁻¹ (C + s A X)   if implicit (bl1),
    −(B − s A)⁻¹ (A X² + s A X + C)  otherwise (bl2).
    """

    implicit: bool
    gamma: int

    noise = 0.9

    def next(self, be: Backend, problem: Problem, X: Array) -> Array:
        xp, (A, B, C, _) = be.xp, problem.scaled
        one = 1.0 if problem.units is None else 1 / problem.units.roots
        s = each(self.gamma * xp.minimum(xp.min(xp.abs(diagonal(be, X)), axis=-1), one))
        AX = times(be, A, X)
        left, right = B - dense(be, s * A), dense(be, C) + s * AX
        if self.implicit:
            return be.factor(left + AX)(-right)
        return be.factor(left)(-right - be.matmul(AX, X))
