"""Cyclic reduction: the iterates of Algorithm 3.1 at a fraction of its cost (Bini and Meini, 1996).

With W = B⁻¹ a step is

    A' = A W A,   C' = C W C,   B' = B − A W C − C W A,   H' = H − A W C,

and the iterate is X = −H⁻¹ C₀. The usual minus signs of A' and C' cancel in A W C, and so does the power of two
that keeps the two balanced.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from qme_backends import Array, Backend

from ..._linalg import copied, dense, epsilon, guarded, larger, norm, ratio, scalars, smaller, unguarded
from ..problem import Problem
from ..proposal import Proposal
from ..structure import Structure
from .doubling import balancing, doubling_error
from .loop import Iteration
from .products import Head, Variant, variant_for

_UNKNOWN = Structure(order=0)


class State(NamedTuple):
    A: Array
    B: Array
    C: Array
    H: Array
    coupling: Array  # ‖W A‖ ‖W C‖ in the last step


@dataclass(frozen=True)
class CyclicReduction(Iteration):
    structure: Structure = _UNKNOWN
    with_dual: bool = False
    shortens_last_step: bool = True  # in a compiled loop that takes a branch, which holds two more matrices

    doubles = True

    @property
    def can_show_no_gap(self) -> bool:
        return not self.structure.is_definite

    def init(self, be: Backend, problem: Problem) -> State:
        A, B, C = problem.scaled.coefficients
        if not self.reads_values:  # in a compiled loop a matrix keeps its shape, and a diagonal fills in
            A = dense(be, A)
            C = dense(be, C)
        first_B = copied(B if self.structure.is_filled else guarded(be, B))
        return State(A, first_B, C, H=copied(B), coupling=scalars(be, B, 0.0))

    def step(self, be: Backend, problem: Problem, state: State) -> tuple[State, Array]:
        variant = variant_for(self.structure)
        state, head, error = begin_step(be, state, variant=variant)
        finish = partial(finish_step, be, state, head, variant=variant)
        # After the last step only H is used, unless the dual needs B.
        if self.with_dual or not self.shortens_last_step:
            return finish(), error
        return be.if_needed(error > epsilon(be, error), finish, lambda: state), error

    def finish(self, be: Backend, problem: Problem, state: State) -> Proposal:
        dual_H = self.dual_H(problem, state) if self.with_dual else None
        return self.from_H(be, problem, state.H, dual_H)

    def dual_H(self, problem: Problem, state: State) -> Array:
        """H collects the terms A W C and the dual's the terms C W A, while B collects both."""
        return (problem.scaled.B - state.H) + state.B

    def from_H(self, be: Backend, problem: Problem, H: Array, dual_H: Array | None) -> Proposal:
        solve = be.factor(H)
        X = solve(dense(be, -problem.scaled.C))
        dual = None if dual_H is None else self.from_H(be, problem.dual(), dual_H, None)
        return Proposal(unguarded(be, X), solve, dual=dual)


def begin_step(be: Backend, state: State, *, variant: Variant) -> tuple[State, Head, Array]:
    """The state with its new H, the products so far, and the error that remains."""
    A, B, C, H, last_coupling = state
    n = H.shape[-1]
    head = variant.head(be, A, B, C)
    H -= head.parts["AWC"]
    update = norm(be, head.parts["AWC"]) / norm(be, H)
    coupling = head.size_of_WA * head.size_of_WC
    # The couplings overstate by a factor of up to n, which their ratio is free of.
    rate = smaller(be, larger(be, ratio(be, coupling, last_coupling) ** 2, coupling / n), coupling)
    error = doubling_error(be, n, epsilon(be, H), update, coupling, rate)
    return State(A, B, C, H, coupling), head, error


def finish_step(be: Backend, state: State, head: Head, *, variant: Variant) -> State:
    """The next A, B and C. B is overwritten."""
    AWA, B, CWC = variant.tail(be, state.B, head.parts)
    if not variant.is_balanced:
        of_A, of_C = balancing(be, head.size_of_WA, head.size_of_WC)
        AWA *= of_A
        CWC *= of_C
    return State(AWA, B, CWC, state.H, state.coupling)
