"""The paper's five baselines. It names them without defining them; these reproduce its tables."""

from dataclasses import dataclass
from typing import NamedTuple

from qme_backends import Array, Backend

from ..._linalg import dense, diagonal, each, times
from ..problem import Problem
from .fixed_point import FixedPoint


class _Quotients(NamedTuple):
    A: Array  # B⁻¹ A
    C: Array  # B⁻¹ C


@dataclass(frozen=True)
class Bernoulli(FixedPoint):
    """With the diagonal update s = γ min(1, minᵢ |Xᵢᵢ|), the next iterate is

    −(B + A X − s A)⁻¹ (C + s A X)   if implicit (bl1),
    −(B − s A)⁻¹ (A X² + s A X + C)  otherwise (bl2).
    """

    is_implicit: bool
    gamma: int

    def shared(self, be: Backend, problem: Problem) -> _Quotients | None:
        """For the one baseline whose matrix never changes."""
        if self.is_implicit or self.gamma != 0:
            return None
        A, B, C = problem.scaled.coefficients
        solve = be.factor(B)
        return _Quotients(solve(dense(be, A)), solve(dense(be, C)))

    def next(self, be: Backend, problem: Problem, X: Array, shared: _Quotients | None) -> Array:
        if shared is not None:
            return -be.matmul(be.matmul(shared.A, X), X) - shared.C
        xp = be.xp
        A, B, C = problem.scaled.coefficients
        one = 1.0 if problem.units is None else 1 / problem.units.roots  # in the caller's units
        s = each(self.gamma * xp.minimum(xp.min(xp.abs(diagonal(be, X)), axis=-1), one))
        AX = times(be, A, X)
        left = B - dense(be, s * A)
        right = dense(be, C) + s * AX
        if self.is_implicit:
            return be.factor(left + AX)(-right)
        return be.factor(left)(-right - be.matmul(AX, X))
