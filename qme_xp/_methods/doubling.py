"""The paper's Algorithm 3.1: structure-preserving doubling in the first standard form."""

from dataclasses import dataclass
from typing import NamedTuple

from qme_backends import Array, Backend

from .._equation.matrix import dense, epsilon, ratio
from .._equation.problem import Problem, linear_factor
from .base import Method, Proposal, doubling_error, factor_on_demand, levelling


class Pencil(NamedTuple):
    """E is q × q, F is p × p, X is p × q and Y is q × p."""

    E: Array
    F: Array
    X: Array
    Y: Array


def double(be: Backend, _: None, pencil: Pencil) -> tuple[Pencil, Array]:
    """One step, and its error. One inverse is enough, as (I − Y X)⁻¹ = I + Y (I − X Y)⁻¹ X."""
    (E, F, X, Y), mul = pencil, be.matmul
    inverse, EY = be.inv(be.eye(F.shape[-1], F.dtype) - mul(X, Y)), mul(E, Y)
    S, T = mul(inverse, F), mul(inverse, mul(X, E))
    update, e, f = mul(F, T), be.norm(E), be.norm(S)
    X = X + update
    error = doubling_error(be, F.shape[-1], epsilon(be, X), ratio(be, be.norm(update), be.norm(X)), e * f)
    # Rescaling E against F is exact, and leaves X and Y.
    up, down = levelling(be, e, f)
    return Pencil((mul(E, E) + mul(EY, T)) * up, mul(F, S) * down, X, Y + mul(EY, S)), error


class State(NamedTuple):
    pencil: Pencil
    guess: Array | None


@dataclass(frozen=True)
class Doubling(Method):
    """From a guess G the pencil begins with W = B + A G in place of B, and its X tends to the solvent less G."""

    takes_guess = True
    doubles = True

    def init(self, be: Backend, problem: Problem, guess: Array | None) -> State:
        eq = problem.scaled
        solve = be.factor(be.lift(eq.B if guess is None else linear_factor(be, eq, guess)))
        E, F = solve(dense(be, -eq.C)), solve(dense(be, -eq.A))
        return State(Pencil(E, F, E if guess is None else E - guess, F), guess)

    def step(self, be: Backend, problem: Problem, state: State) -> tuple[State, Array]:
        pencil, error = double(be, None, state.pencil)
        return State(pencil, state.guess), error

    def finish(self, be: Backend, problem: Problem, state: State) -> Proposal:
        X = be.unlift(state.pencil.X if state.guess is None else state.pencil.X + state.guess)
        return Proposal(X, factor_on_demand(be, problem, X))
