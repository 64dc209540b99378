"""Cyclic reduction: the iterates of Algorithm 3.1 at a fraction of its cost.

With W = B⁻¹ a step is

    A' = A W A,   C' = C W C,   B' = B − A W C − C W A,   H' = H − A W C,

and the iterate is X = −H⁻¹ C₀. The usual minus signs of A' and C' cancel in A W C, and so does the power of two
that keeps the two level.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from .._equation.matrix import dense, epsilon
from .._equation.problem import Problem
from .base import Method, Proposal, doubling_error, levelling
from .products import GENERAL, Head, Variant


class State(NamedTuple):
    A: Array
    B: Array
    C: Array
    H: Array


def first_state(be: Backend, problem: Problem, lifted: bool) -> State:
    A, B, C, _ = problem.scaled
    A, C = (be.steady(M, lambda M=M: dense(be, M)) for M in (A, C))  # type: ignore[misc]
    return State(A, 1 * (be.lift(B) if lifted else B), C, 1 * B)


def reduced(be: Backend, variant: Variant, B: Array, head: Head, level: tuple[Any, ...]) -> tuple[Array, Array, Array]:
    """The next A, B and C. B is overwritten, and `level` is the `levelling` of the head's sizes, or empty."""
    B -= head.AWC
    B -= variant.rest(be, head)
    A, C = variant.squares(be, head)
    if level and not variant.paired:
        A *= level[0]
        C *= level[1]
    return A, B, C


def from_H(be: Backend, H: Array, C: Array, lifted: bool) -> Proposal:
    solve = be.factor(H)
    del H
    X = solve(dense(be, -C))
    return Proposal(be.unlift(X) if lifted else X, solve, solved=True)


def dual_H(problem: Problem, state: State) -> Array:
    """H collects the terms A W C and its twin the terms C W A, while B collects both."""
    return (problem.scaled.B - state.H) + state.B


@dataclass(frozen=True)
class CyclicReduction(Method):
    variant: Variant = GENERAL
    with_dual: bool = False
    lifted: bool = True  # whether to guard against subnormal numbers

    doubles = True

    def init(self, be: Backend, problem: Problem, guess: None) -> State:
        return first_state(be, problem, self.lifted)

    def step(self, be: Backend, problem: Problem, state: State) -> tuple[State, Array]:
        A, B, C, H = state
        head, eps = self.variant.head(be, A, B, C), epsilon(be, H)
        H -= head.AWC
        error = doubling_error(be, H.shape[-1], eps, be.norm(head.AWC) / be.norm(H), head.sizes[0] * head.sizes[1])

        def tail() -> tuple[Array, Array, Array]:
            return reduced(be, self.variant, B, head, levelling(be, *head.sizes))

        return State(*(tail() if self.with_dual else be.if_needed(error > eps, tail, lambda: (A, B, C))), H), error

    def finish(self, be: Backend, problem: Problem, state: State) -> Proposal:
        return from_H(be, state.H, problem.scaled.C, self.lifted)

    def finish_dual(self, be: Backend, problem: Problem, state: State) -> Proposal | None:
        return from_H(be, dual_H(problem, state), problem.scaled.A, self.lifted) if self.with_dual else None
