"""The paper's five baselines. It names them without defining them; these reproduce its tables."""

from dataclasses import dataclass

from qme_backends import Array, Backend

from .._equation.matrix import dense, diagonal, each, times
from .._equation.problem import Problem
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

    def shared(self, be: Backend, problem: Problem) -> Array | None:
        """B⁻¹ A and B⁻¹ C side by side, for the one baseline whose matrix never changes."""
        A, B, C, _ = problem.scaled
        return (
            None if self.implicit or self.gamma else be.factor(B)(be.xp.concat([dense(be, A), dense(be, C)], axis=-1))
        )

    def next(self, be: Backend, problem: Problem, X: Array, fixed: Array | None) -> Array:
        if fixed is not None:
            return -be.matmul(be.matmul(fixed[..., : X.shape[-1]], X), X) - fixed[..., X.shape[-1] :]
        xp, (A, B, C, _) = be.xp, problem.scaled
        one = 1.0 if problem.units is None else 1 / problem.units.roots
        s = each(self.gamma * xp.minimum(xp.min(xp.abs(diagonal(be, X)), axis=-1), one))
        AX = times(be, A, X)
        left, right = B - dense(be, s * A), dense(be, C) + s * AX
        if self.implicit:
            return be.factor(left + AX)(-right)
        return be.factor(left)(-right - be.matmul(AX, X))
