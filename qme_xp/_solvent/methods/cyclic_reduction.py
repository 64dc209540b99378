"""Cyclic reduction: the iterates of Algorithm 3.1 at a fraction of its cost (Bini and Meini, 1996).

With W = B⁻¹ a step is

    A' = A W A,   C' = C W C,   B' = B − A W C − C W A,   H' = H − A W C,

and the iterate is X = −H⁻¹ C₀. The usual minus signs of A' and C' cancel in A W C, and so does the power of two
that keeps the two level.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from qme_backends import Array, Backend

from ..._linalg import copied, dense, epsilon
from ..problem import Problem
from ..proposal import Factors
from ..structure import Structure
from .base import Iterate, Levels, Method, doubling_error, levelling
from .products import Parts, Tail, Variant, variant_for

_UNKNOWN = Structure(order=0)


class State(NamedTuple):
    A: Array
    B: Array
    C: Array
    H: Array


def first_state(be: Backend, problem: Problem, structure: Structure) -> State:
    A, B, C = problem.scaled.coefficients
    return State(
        A=be.steady(A, partial(dense, be, A)),
        B=copied(B if structure.is_filled else be.lift(B)),
        C=be.steady(C, partial(dense, be, C)),
        H=copied(B),
    )


def finish_step(be: Backend, variant: Variant, B: Array, parts: Parts, levels: Levels | None) -> Tail:
    """The next A, B and C. B is overwritten."""
    AWA, B, CWC = variant.tail(be, B, parts)
    if levels is not None and not variant.is_paired:
        AWA *= levels.first
        CWC *= levels.second
    return Tail(AWA, B, CWC)


def from_H(be: Backend, H: Array, C: Array, structure: Structure) -> Iterate:
    solve = be.factor(H)
    del H  # the dual's is a temporary, and with it the solve would set the peak
    X = solve(dense(be, -C))
    return Iterate(X if structure.is_filled else be.unlift(X), Factors(solve, is_twin=structure.is_twin))


def dual_H(problem: Problem, B: Array, H: Array) -> Array:
    """H collects the terms A W C and its twin the terms C W A, while B collects both."""
    return (problem.scaled.B - H) + B


@dataclass(frozen=True)
class CyclicReduction(Method):
    structure: Structure = _UNKNOWN
    with_dual: bool = False

    doubles = True

    @property
    def can_show_no_gap(self) -> bool:
        return not self.structure.is_definite

    def init(self, be: Backend, problem: Problem) -> State:
        return first_state(be, problem, self.structure)

    def step(self, be: Backend, problem: Problem, state: State) -> tuple[State, Array]:
        A, B, C, H = state
        eps = epsilon(be, H)
        variant = variant_for(self.structure)
        head = variant.head(be, A, B, C)
        H -= head.parts["AWC"]
        update = be.norm(head.parts["AWC"]) / be.norm(H)
        coupling = head.size_of_WA * head.size_of_WC
        error = doubling_error(be, H.shape[-1], eps, update, coupling, rate=coupling)

        def tail() -> Tail:
            return finish_step(be, variant, B, head.parts, levelling(be, head.size_of_WA, head.size_of_WC))

        # After the last step only H is used, unless the dual needs B.
        new = tail() if self.with_dual else be.if_needed(error > eps, tail, lambda: Tail(A, B, C))
        return State(A=new.AWA, B=new.B, C=new.CWC, H=H), error

    def finish(self, be: Backend, problem: Problem, state: State) -> Iterate:
        return from_H(be, state.H, problem.scaled.C, self.structure)

    def finish_dual(self, be: Backend, problem: Problem, state: State) -> Iterate | None:
        if not self.with_dual:
            return None
        return from_H(be, dual_H(problem, state.B, state.H), problem.scaled.A, self.structure)
