"""Cyclic reduction that does less as it converges. It reads four norms a step, and steers by them.

- Once `Collapse` finds that A and C have lost their rank, the steps that remain are those on small `Blocks`.
- When the next update is so small that single precision holds all its digits that count, it is computed in that.
"""

import math
from dataclasses import dataclass

import numpy as np

from qme_backends import HOST, Array, Backend

from ..._linalg import Collapse, Thin, epsilon, is_single, to_single
from ..problem import Problem
from ..structure import Structure
from .base import Iterate, Levels, Method, doubling_error, levelling
from .blocks import Blocks, blocks_of
from .cyclic_reduction import dual_H, finish_step, first_state, from_H
from .doubling import Pencil, double
from .products import Head, Parts, Variant, variant_for

_SINGLE_UPDATE = 4e-9  # an update below this loses less than eps to single precision
_UNEVEN = 64  # W A and W C are left as they are while their norms are within this factor


@dataclass
class _Stage:
    """It is changed in place, and a matrix is set to None after its last use, since a step sets the peak."""

    A: Array | None
    B: Array | None
    C: Array | None
    H: Array
    watcher: Collapse
    coupling: Array = 0.0
    blocks: Blocks | None = None  # in place of A and C, once they are of low rank


@dataclass(frozen=True)
class LowRankReduction(Method):
    structure: Structure
    with_dual: bool = False

    doubles = True
    reads_values = True

    @property
    def can_show_no_gap(self) -> bool:
        return not self.structure.is_definite

    def init(self, be: Backend, problem: Problem) -> _Stage:
        A, B, C, H = first_state(be, problem, self.structure)
        return _Stage(A, B, C, H, Collapse(be))

    def step(self, be: Backend, problem: Problem, stage: _Stage) -> tuple[_Stage, Array]:
        if stage.blocks is None:
            return stage, self._full_step(be, stage)
        pencil, error = be.run(_double, None, stage.blocks.pencil)
        stage.blocks = stage.blocks._replace(pencil=pencil)
        return stage, be.to_host(error)[()]

    def _full_step(self, be: Backend, stage: _Stage) -> Array:
        variant = variant_for(self.structure)
        n = stage.H.shape[-1]
        eps = epsilon(be, stage.H)
        head, stage.H, norms = be.run(_head, variant, stage.A, stage.B, stage.C, stage.H)
        stage.A = stage.C = None
        of_update, of_H, of_WA, of_WC = be.to_host(norms).astype(float)  # the step's one wait for the device
        coupling = of_WA * of_WC
        # The couplings overstate by a factor that their ratio is free of.
        rate = np.clip((coupling / stage.coupling) ** 2, coupling / n, coupling)
        error = doubling_error(HOST, n, eps, of_update / of_H, coupling, rate)
        stage.coupling = coupling
        is_going = (error > eps) & (error < math.inf)
        if not (is_going.any() or self.with_dual):
            stage.B = None
            return error

        # Single precision has too short a range for a B with tiny entries, and the dual needs all of B.
        may_round = self.structure.is_filled and not self.with_dual and not is_single(be, stage.B)
        if may_round and np.max(error, where=is_going, initial=0) < _SINGLE_UPDATE:
            stage.B, head = be.run(_in_single, None, stage.B, head)
        levels = _levels(be, head, of_WA, of_WC)
        stage.A, stage.B, stage.C = be.run(finish_step, variant, stage.B, head.parts, levels)
        del head  # a compiled step has left its parts in place

        thin = stage.watcher.factors(np.max(coupling, where=is_going, initial=0), stage.A, stage.C)
        if thin is not None:
            stage.A = stage.C = None
            stage.blocks = be.run(_blocks, None, stage.B, *thin)
            stage.B = stage.B if self.with_dual else None
        return error

    def finish(self, be: Backend, problem: Problem, stage: _Stage) -> Iterate:
        H = stage.H if stage.blocks is None else stage.H + stage.blocks.AX(be)
        return from_H(be, H, problem.scaled.C, self.structure)

    def finish_dual(self, be: Backend, problem: Problem, stage: _Stage) -> Iterate | None:
        if not self.with_dual:
            return None
        H = dual_H(problem, stage.B, stage.H)
        if stage.blocks is not None:
            H += stage.blocks.CY(be)
        return from_H(be, H, problem.scaled.A, self.structure)


def _head(be: Backend, variant: Variant, A: Array, B: Array, C: Array, H: Array) -> tuple[Head, Array, Array]:
    """The head of a step, the new H, and the norms of its update, of itself, of W A and of W C."""
    head = variant.head(be, A, B, C)
    H -= head.parts["AWC"]
    return head, H, be.stack([be.norm(head.parts["AWC"]), be.norm(H), head.size_of_WA, head.size_of_WC])


def _levels(be: Backend, head: Head, of_WA: np.ndarray, of_WC: np.ndarray) -> Levels | None:
    """None where two passes over the matrices can be spared."""
    if of_WA.ndim > 0:
        return levelling(be, head.size_of_WA, head.size_of_WC)
    if 1 / _UNEVEN < of_WA / of_WC < _UNEVEN:
        return None
    return Levels(*map(float, levelling(HOST, of_WA, of_WC)))


def _in_single(be: Backend, static: None, B: Array, head: Head) -> tuple[Array, Head]:
    parts: Parts = {name: to_single(be, head.parts.pop(name)) for name in list(head.parts)}
    return to_single(be, B), Head(to_single(be, head.size_of_WA), to_single(be, head.size_of_WC), parts)


def _double(be: Backend, static: None, pencil: Pencil) -> tuple[Pencil, Array]:
    return double(be, pencil)


def _blocks(be: Backend, static: None, B: Array, A: Thin, C: Thin) -> Blocks:
    return blocks_of(be, B, A, C)
