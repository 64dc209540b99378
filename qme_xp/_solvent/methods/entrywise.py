"""Cyclic reduction with no subtraction, for A G² − B G + C = 0 with A, C ≥ 0 and B − C − A an M-matrix.

B and H are kept as their off-diagonal parts, and their diagonals follow from a column u > 0:

    B u = v + (A + C) u,    v' = v + (A + C) W v,
    H u = w + (A + C₀) u,   w' = w + A W v,

from w₀ = v₀ (Chen, Li and Ma, 2019). A root on the unit circle slows it to one bit a step, but costs no digits.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from qme_backends import Array, Backend

from ..._linalg import (
    dense,
    first_that_holds,
    holds,
    norm_inf,
    off_diagonal,
    scalars,
    smallest_normal,
    times,
    times_right,
    triplet_inverse,
)
from ..hypotheses import Triplet, triplet_of
from ..problem import Problem
from ..proposal import Proposal, Stop
from .base import Control, Method
from .loop import Iteration


@dataclass(frozen=True)
class Entrywise(Method):
    """It works in the caller's units, since it does not feel them."""

    A_equals_C: bool

    def propose(self, be: Backend, problem: Problem, control: Control) -> Proposal:
        triplet, conditions = triplet_of(be, problem.given, problem.slack)
        qualifies = holds(be, conditions, problem.given.B)
        # NaN ends a member's iteration at once.
        triplet = triplet._replace(v=be.xp.where(qualifies[..., None, None], triplet.v, math.nan))
        proposal = _OnTriplet(triplet, self.A_equals_C).propose(be, Problem.unscaled(problem.given), control)
        return proposal._replace(stop=first_that_holds(be, [(~qualifies, Stop.NOT_M_MATRIX)], proposal.stop))


class State(NamedTuple):
    A: Array
    C: Array
    N_B: Array  # the negated off-diagonal part of B
    N_H: Array
    v: Array
    w: Array
    span: Array  # the levels that a step now bridges


@dataclass(frozen=True)
class _OnTriplet(Iteration):
    triplet: Triplet
    A_equals_C: bool

    default_steps = 200  # at one bit a step, with room for a slow start

    def init(self, be: Backend, problem: Problem) -> State:
        eq, _, v = self.triplet
        N = off_diagonal(be, -eq.B)
        return State(
            A=dense(be, eq.A),
            C=dense(be, eq.C),
            N_B=N,
            N_H=N,
            v=v,
            w=v,
            span=scalars(be, N, 1.0),
        )

    def step(self, be: Backend, problem: Problem, state: State) -> tuple[State, Array]:
        u = self.triplet.u
        A = state.A
        C = state.C
        W = triplet_inverse(be, state.N_B, u, state.v + times(be, A, u) + times(be, C, u))
        Wv = be.matmul(W, state.v)
        AWv = times(be, A, Wv)
        CWv = times(be, C, Wv)
        WC = times_right(be, W, C)
        AWC = times(be, A, WC)
        if self.A_equals_C:
            AWA = CWC = CWA = AWC
        else:
            WA = times_right(be, W, A)
            AWA = times(be, A, WA)
            CWC = times(be, C, WC)
            CWA = times(be, C, WA)
        new = State(
            A=AWA,
            C=CWC,
            N_B=state.N_B + AWC + CWA,
            N_H=state.N_H + AWC,
            v=state.v + AWv + CWv,
            w=state.w + AWv,
            span=2 * state.span,
        )
        return new, _error(be, new, AWC, state.span)

    def finish(self, be: Backend, problem: Problem, state: State) -> Proposal:
        eq, u, _ = self.triplet
        W = triplet_inverse(be, state.N_H, u, state.w + times(be, state.A, u) + times(be, eq.C, u))
        X = be.xp.astype(eq.sign * times_right(be, W, eq.C), problem.given.B.dtype)
        return Proposal(X)


def _error(be: Backend, new: State, AWC: Array, span: Array) -> Array:
    """The largest relative change in an entry of H."""
    xp = be.xp
    change = xp.max(AWC / (new.N_H + smallest_normal(be, AWC)), axis=(-2, -1))
    # An entry that is still zero may be waiting for a path that climbs through all the phases.
    can_move = (norm_inf(be, new.A) > 0) & (norm_inf(be, new.C) > 0)
    is_waiting = can_move & (span < AWC.shape[-1]) & xp.any(new.N_H == 0, axis=(-2, -1))
    return xp.where(is_waiting & (change < 1), 1.0, change)
