"""Algorithm 3.1 on small blocks, for an A = Ua Va and a C = Uc Vc of low rank.

Every iterate is a matrix times Vc, and the equation sees only Va times that. So the steps are those on the blocks of
S = −[Va; Vc] B⁻¹ [Ua, Uc], and with their limit T, A X is Ua T Vc.
"""

from dataclasses import dataclass
from typing import NamedTuple

from qme_backends import Array, Backend

from ..._linalg import Thin
from ..problem import Problem
from ..proposal import Factors, LowRank
from ..structure import Supports
from .base import Iterate, Method
from .doubling import Pencil, double
from .restart import generic_guess


class Blocks(NamedTuple):
    A: Thin
    C: Thin
    pencil: Pencil

    def AX(self, be: Backend) -> Array:
        return be.matmul(be.matmul(self.A.left, self.pencil.X), self.C.right)

    def CY(self, be: Backend) -> Array:
        """The same for the dual equation."""
        return be.matmul(be.matmul(self.C.left, self.pencil.Y), self.A.right)


def blocks_of(be: Backend, B: Array, A: Thin, C: Thin) -> Blocks:
    xp = be.xp
    of_A = slice(A.left.shape[-1])
    of_C = slice(A.left.shape[-1], None)
    solved = be.factor(B)(-xp.concat([A.left, C.left], axis=-1))
    S = be.matmul(xp.concat([A.right, C.right], axis=-2), solved)
    pencil = Pencil(E=S[..., of_C, of_C], F=S[..., of_A, of_A], X=S[..., of_A, of_C], Y=S[..., of_C, of_A])
    return Blocks(A, C, pencil)


class _State(NamedTuple):
    W: Array  # B, plus A times any guess
    blocks: Blocks


@dataclass(frozen=True)
class BlockDoubling(Method):
    """For zero rows or columns, which give such factors exactly."""

    supports: Supports
    with_dual: bool = False
    is_restart: bool = False  # whether to begin from a generic guess, as `Restart` does

    doubles = True

    def init(self, be: Backend, problem: Problem) -> _State:
        eq = problem.scaled
        A = self.supports.of_A.thin(be, eq.A)
        C = self.supports.of_C.thin(be, eq.C)
        if not self.is_restart:
            return _State(eq.B, blocks_of(be, be.lift(eq.B), A, C))
        guess = be.matmul(A.right, generic_guess(be, eq, width=C.left.shape[-1]))
        W = eq.B + be.matmul(be.matmul(A.left, guess), C.right)
        blocks = blocks_of(be, be.lift(W), A, C)
        return _State(W, blocks._replace(pencil=blocks.pencil._replace(X=blocks.pencil.X - guess)))

    def step(self, be: Backend, problem: Problem, state: _State) -> tuple[_State, Array]:
        A, C, pencil = state.blocks
        pencil, error = double(be, pencil)
        return _State(state.W, Blocks(A, C, pencil)), error

    def finish(self, be: Backend, problem: Problem, state: _State) -> Iterate:
        blocks = state.blocks
        found = _solvent(be, state.W + blocks.AX(be), blocks.A, blocks.C)
        return Iterate(found.X, evidence=None) if self.is_restart else found

    def finish_dual(self, be: Backend, problem: Problem, state: _State) -> Iterate | None:
        blocks = state.blocks
        return _solvent(be, state.W + blocks.CY(be), blocks.C, blocks.A) if self.with_dual else None


def _solvent(be: Backend, W: Array, A: Thin, C: Thin) -> Iterate:
    """X = −W⁻¹ C."""
    solve = be.factor(be.lift(W))
    X = Thin(be.unlift(solve(-C.left)), C.right)
    return Iterate(be.matmul(*X), Factors(solve, low_rank=LowRank(A, X)))
