"""Cyclic reduction that moves to small blocks once A and C have lost their rank.

It reads the error and the coupling of each step, which is that step's one wait for the device.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qme_backends import Array, Backend

from ..._linalg import RankCompression, compiled, epsilon
from ..problem import Problem
from ..proposal import Proposal
from .blocks import Blocks, blocks_of
from .cyclic_reduction import CyclicReduction, State, begin_step, finish_step
from .doubling import double
from .products import variant_for


class _State(NamedTuple):
    reduction: State  # without A and C once there are blocks
    compression: RankCompression
    blocks: Blocks | None = None


@dataclass(frozen=True)
class LowRankReduction(CyclicReduction):
    reads_values = True

    def init(self, be: Backend, problem: Problem) -> Any:
        return _State(super().init(be, problem), RankCompression(be))

    def step(self, be: Backend, problem: Problem, state: Any) -> tuple[Any, Array]:
        if state.blocks is not None:
            pencil, error = compiled(double)(be, state.blocks.pencil)
            return state._replace(blocks=state.blocks._replace(pencil=pencil)), be.to_host(error)[()]

        variant = variant_for(self.structure)
        reduction, head, error = compiled(begin_step)(be, state.reduction, variant=variant)
        eps = epsilon(be, error)
        error, coupling = be.to_host(be.xp.stack([error, reduction.coupling])).astype(float)
        is_going = (error > eps) & (error < math.inf)
        if not (is_going.any() or self.with_dual):
            return state._replace(reduction=reduction._replace(A=None, B=None, C=None)), error
        reduction = compiled(finish_step)(be, reduction, head, variant=variant)
        del head  # a compiled step has left its parts in place

        factors = state.compression.factors(np.max(coupling, where=is_going, initial=0), reduction.A, reduction.C)
        if factors is None:
            return state._replace(reduction=reduction), error
        blocks = compiled(blocks_of)(be, reduction.B, *factors)
        return state._replace(reduction=reduction._replace(A=None, C=None), blocks=blocks), error

    def finish(self, be: Backend, problem: Problem, state: Any) -> Proposal:
        reduction, _, blocks = state
        if blocks is None:
            return super().finish(be, problem, reduction)
        dual_H = self.dual_H(problem, reduction) + blocks.CY(be) if self.with_dual else None
        return self.from_H(be, problem, reduction.H + blocks.AX(be), dual_H)
