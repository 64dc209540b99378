"""The paper's Algorithm 3.1: structure-preserving doubling in the first standard form."""

from dataclasses import dataclass
from typing import NamedTuple

from qme_backends import Array, Backend

from ..._linalg import dense, epsilon, ratio
from ..problem import Problem, linear_factor
from .base import Iterate, Method, doubling_error, levelling, with_late_factors


class Pencil(NamedTuple):
    """E is q × q, F is p × p, X is p × q and Y is q × p."""

    E: Array
    F: Array
    X: Array
    Y: Array


def double(be: Backend, pencil: Pencil) -> tuple[Pencil, Array]:
    """One step, and its error. One inverse is enough, as (I − Y X)⁻¹ = I + Y (I − X Y)⁻¹ X."""
    mul = be.matmul
    E, F, X, Y = pencil
    p = F.shape[-1]
    inverse = be.inv(be.eye(p, F.dtype) - mul(X, Y))
    S = mul(inverse, F)
    T = mul(inverse, mul(X, E))
    EY = mul(E, Y)
    update = mul(F, T)
    X = X + update

    e = be.norm(E)
    f = be.norm(S)
    coupling = e * f
    error = doubling_error(be, p, epsilon(be, X), ratio(be, be.norm(update), be.norm(X)), coupling, rate=coupling)
    levels = levelling(be, e, f)  # rescaling E against F is exact, and leaves X and Y
    new = Pencil(
        E=(mul(E, E) + mul(EY, T)) * levels.first,
        F=mul(F, S) * levels.second,
        X=X,
        Y=Y + mul(EY, S),
    )
    return new, error


class State(NamedTuple):
    pencil: Pencil
    guess: Array | None


@dataclass(frozen=True)
class Doubling(Method):
    """From a guess G the pencil begins with W = B + A G in place of B, and its X tends to the solvent less G."""

    takes_guess = True
    doubles = True

    def init(self, be: Backend, problem: Problem) -> State:
        eq = problem.scaled
        guess = problem.guess
        solve = be.factor(be.lift(eq.B if guess is None else linear_factor(be, eq, guess)))
        E = solve(dense(be, -eq.C))
        F = solve(be.after(dense(be, -eq.A), E))
        return State(Pencil(E=E, F=F, X=E if guess is None else E - guess, Y=F), guess)

    def step(self, be: Backend, problem: Problem, state: State) -> tuple[State, Array]:
        pencil, error = double(be, state.pencil)
        return State(pencil, state.guess), error

    def finish(self, be: Backend, problem: Problem, state: State) -> Iterate:
        X = state.pencil.X if state.guess is None else state.pencil.X + state.guess
        return with_late_factors(be, problem, be.unlift(X))
