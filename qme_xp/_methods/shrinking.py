"""Cyclic reduction that does less as it converges. It reads four norms a step, and steers by them.

- Once A ≈ Ua Va and C ≈ Uc Vc, the steps that remain are those of Algorithm 3.1 on the blocks of
  S = [Va; Vc] B⁻¹ [Ua, Uc], and with its limit T the limit of H is H + Ua T Vc. Zero rows and columns give such
  factors before the first step; otherwise `Collapse` watches for them.
- When the next update is so small that single precision holds all its digits that count, it is computed in that.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from qme_backends import HOST, Array, Backend

from .._equation.collapse import Collapse
from .._equation.matrix import Thin, epsilon, is_single, to_single
from .._equation.problem import Problem
from .._equation.structure import Structure, without_zeros
from .base import Method, Proposal, doubling_error, levelling
from .cyclic_reduction import State, dual_H, first_state, from_H, reduced
from .doubling import Pencil, double
from .products import Head, Variant, variant_for

_SINGLE = 4e-9  # an update below this loses less than eps to single precision
_UNEVEN = 64  # W A and W C are left as they are while their norms are within this factor


@dataclass
class Stage:
    """The full matrices, or else H and the small blocks."""

    full: State
    watcher: Collapse
    coupling: Array = 0.0
    thin: list[Thin] = field(default_factory=list)
    pencil: Pencil | None = None


@dataclass(frozen=True)
class Shrinking(Method):
    structure: Structure
    with_dual: bool = False

    doubles = True
    reads_values = True

    def init(self, be: Backend, problem: Problem, guess: None) -> Stage:
        A, B, C, _ = problem.scaled
        if not self.structure.thin:
            return Stage(first_state(be, problem, not self.structure.filled), Collapse(be))
        stage = Stage(State(A, be.lift(B), C, B), Collapse(be), thin=[without_zeros(be, M) for M in (A, C)])
        stage.pencil = be.run(_blocks, None, stage.full.B, *stage.thin)
        return stage

    def step(self, be: Backend, problem: Problem, stage: Stage) -> tuple[Stage, Array]:
        if stage.pencil is not None:
            stage.pencil, error = be.run(double, None, stage.pencil)
            return stage, be.to_host(error)[()]
        variant, n, eps = variant_for(self.structure), stage.full.H.shape[-1], epsilon(be, stage.full.H)
        head, H, report = be.run(_head, variant, stage.full)
        change, total, a, c = be.to_host(report).astype(float)
        update, coupling = change / total, a * c
        # The couplings overstate by a factor that their ratio is free of.
        rate = np.clip((coupling / stage.coupling) ** 2, coupling / n, coupling)
        error, stage.coupling = doubling_error(HOST, n, eps, update, coupling, rate), coupling
        B, stage.full = stage.full.B, State(None, stage.full.B if self.with_dual else None, None, H)
        going = (error > eps) & (error < math.inf)
        if not (going.any() or self.with_dual):
            return stage, error

        worst, size = (np.max(x, where=going, initial=0) for x in (error, coupling))
        # Single precision has too short a range for a B with tiny entries, and the dual needs all of B.
        if worst < _SINGLE and self.structure.filled and not self.with_dual and not is_single(be, B):
            B, head = be.run(_in_single, None, B, head)
        level: tuple[Array, ...] = ()
        if a.ndim or not 1 / _UNEVEN < a / c < _UNEVEN:
            level = levelling(be, *head.sizes) if a.ndim else tuple(map(float, levelling(HOST, a, c)))
        stage.full = State(*be.run(reduced, variant, B, head, level), H)
        del head, B
        if thin := stage.watcher.factors(size, stage.full.A, stage.full.C):
            stage.thin, stage.pencil = thin, be.run(_blocks, None, stage.full.B, *thin)
            stage.full = State(None, stage.full.B if self.with_dual else None, None, H)
        return stage, error

    def finish(self, be: Backend, problem: Problem, stage: Stage) -> Proposal:
        limit = stage.pencil and stage.pencil.X
        return self._propose(be, stage.full.H, problem.scaled.C, stage.thin, limit)

    def finish_dual(self, be: Backend, problem: Problem, stage: Stage) -> Proposal | None:
        if not self.with_dual:
            return None
        limit = stage.pencil and stage.pencil.Y
        return self._propose(be, dual_H(problem, stage.full), problem.scaled.A, stage.thin[::-1], limit)

    def _propose(self, be: Backend, H: Array, C: Array, thin: list[Thin], limit: Array) -> Proposal:
        if thin:
            H = H + be.matmul(be.matmul(thin[0].left, limit), thin[1].right)
        if not self.structure.thin:
            return from_H(be, H, C, not self.structure.filled)
        solve = be.factor(be.lift(H))
        left = be.unlift(solve(-thin[1].left))
        return Proposal(be.matmul(left, thin[1].right), solve, (thin[0], Thin(left, thin[1].right)))


def _head(be: Backend, variant: Variant, state: State) -> tuple[Head, Array, Array]:
    """The head of a step, the new H, and the norms of its update, of itself, of W A and of W C."""
    A, B, C, H = state
    head = variant.head(be, A, B, C)
    H -= head.AWC
    return head, H, be.stack([be.norm(head.AWC), be.norm(H), *head.sizes])


def _in_single(be: Backend, _: None, B: Array, head: Head) -> tuple[Array, Head]:
    halves = [to_single(be, head.halves.pop(0)) for _ in range(len(head.halves))]
    a, c = (to_single(be, size) for size in head.sizes)
    return to_single(be, B), Head((a, c), halves)


def _blocks(be: Backend, _: None, B: Array, A: Thin, C: Thin) -> Pencil:
    xp, p = be.xp, A.left.shape[-1]
    S = be.matmul(xp.concat([A.right, C.right], axis=-2), be.factor(B)(-xp.concat([A.left, C.left], axis=-1)))
    return Pencil(E=S[..., p:, p:], F=S[..., :p, :p], X=S[..., :p, p:], Y=S[..., p:, :p])
