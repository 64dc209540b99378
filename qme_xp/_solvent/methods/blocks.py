"""Algorithm 3.1 on small blocks, for an A = Ua Va and a C = Uc Vc of low rank.

Every iterate is a matrix times Vc, and the equation sees only Va times that. So the steps are those on the blocks of
S = −[Va; Vc] B⁻¹ [Ua, Uc], and with their limit T, A X is Ua T Vc.
"""

from dataclasses import dataclass
from typing import NamedTuple

from qme_backends import Array, Backend

from ..._linalg import LowRank, guarded, unguarded
from ..problem import Problem
from ..proposal import Proposal
from ..structure import Supports
from .doubling import Pencil, double
from .loop import Iteration
from .restart import generic_guess


class Blocks(NamedTuple):
    A: LowRank
    C: LowRank
    pencil: Pencil

    def AX(self, be: Backend) -> Array:
        return be.matmul(be.matmul(self.A.left, self.pencil.X), self.C.right)

    def CY(self, be: Backend) -> Array:
        """The same for the dual equation."""
        return be.matmul(be.matmul(self.C.left, self.pencil.Y), self.A.right)


def blocks_of(be: Backend, B: Array, A: LowRank, C: LowRank) -> Blocks:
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
class BlockDoubling(Iteration):
    """For zero rows or columns, which give such factors exactly."""

    supports: Supports
    with_dual: bool = False
    is_restart: bool = False  # whether to begin from a generic guess, as `Restart` does

    doubles = True

    def init(self, be: Backend, problem: Problem) -> _State:
        eq = problem.scaled
        A = self.supports.of_A.factors(be, eq.A)
        C = self.supports.of_C.factors(be, eq.C)
        if not self.is_restart:
            return _State(eq.B, blocks_of(be, guarded(be, eq.B), A, C))
        guess = be.matmul(A.right, generic_guess(be, eq, width=C.left.shape[-1]))
        W = eq.B + be.matmul(be.matmul(A.left, guess), C.right)
        blocks = blocks_of(be, guarded(be, W), A, C)
        return _State(W, blocks._replace(pencil=blocks.pencil._replace(X=blocks.pencil.X - guess)))

    def step(self, be: Backend, problem: Problem, state: _State) -> tuple[_State, Array]:
        A, C, pencil = state.blocks
        pencil, error = double(be, pencil)
        return _State(state.W, Blocks(A, C, pencil)), error

    def finish(self, be: Backend, problem: Problem, state: _State) -> Proposal:
        blocks = state.blocks
        found = _solvent(be, state.W + blocks.AX(be), blocks.C)
        if self.is_restart:
            return Proposal(found.X)
        if not self.with_dual:
            return found
        return found._replace(dual=_solvent(be, state.W + blocks.CY(be), blocks.A))


def _solvent(be: Backend, W: Array, C: LowRank) -> Proposal:
    """X = −W⁻¹ C."""
    solve = be.factor(guarded(be, W))
    return Proposal(LowRank(unguarded(be, solve(-C.left)), C.right), solve)
