"""The paper's Algorithm 3.1: structure-preserving doubling in the first standard form."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from qme_backends import Array, Backend

from ..._linalg import dense, each, epsilon, eye, guarded, larger, norm, power_of_two, ratio, unguarded
from ..problem import Problem, linear_factor
from ..proposal import Proposal
from .loop import Iteration, with_lazy_factors

_MOST_OVERSTATEMENT = 1000  # that is allowed for in a coupling, so that one near 1 never counts as small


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
    inverse = be.inv(eye(be, p, F.dtype) - mul(X, Y))
    S = mul(inverse, F)
    T = mul(inverse, mul(X, E))
    EY = mul(E, Y)
    update = mul(F, T)
    X = X + update

    e = norm(be, E)
    f = norm(be, S)
    coupling = e * f
    error = doubling_error(be, p, epsilon(be, X), ratio(be, norm(be, update), norm(be, X)), coupling, rate=coupling)
    of_E, of_F = balancing(be, e, f)  # rescaling E against F is exact, and leaves X and Y
    new = Pencil(
        E=(mul(E, E) + mul(EY, T)) * of_E,
        F=mul(F, S) * of_F,
        X=X,
        Y=Y + mul(EY, S),
    )
    return new, error


def balancing(be: Backend, first: Array, second: Array) -> tuple[Array, Array]:
    """Reciprocal powers of two that bring two matrices of sizes `first`² and `second`² together.

    For a member of a batch that has diverged they are zero, so that it stops where it would have stopped alone.
    """
    s = power_of_two(be, second / first)
    if s.ndim == 0:
        return s, 1 / s
    is_sound = first * second < _diverged(epsilon(be, s))
    return each(be.xp.where(is_sound, s, 0.0)), each(be.xp.where(is_sound, 1 / s, 0.0))


def doubling_error(be: Backend, n: int, eps: float, update: Array, coupling: Array, rate: Array) -> Array:
    """The error left after a doubling step, from its relative `update` of X and its `coupling` ‖W A‖ ‖W C‖.

    The next update is about this one times the `rate`, which is at most the coupling. An update can vanish with no gap
    between the roots, so the coupling must be small by itself; as a product of Frobenius norms it overstates by up
    to n. One that grows without bound counts as a breakdown.
    """
    error = rate * larger(be, update, coupling / min(n, _MOST_OVERSTATEMENT))
    return be.xp.where(coupling < _diverged(eps), error, math.inf)


def _diverged(eps: float) -> float:
    """A coupling from which no digit can come back."""
    return eps**-2


class State(NamedTuple):
    pencil: Pencil
    guess: Array | None


@dataclass(frozen=True)
class Doubling(Iteration):
    """From a guess G the pencil begins with W = B + A G in place of B, and its X tends to the solvent less G."""

    takes_guess = True
    doubles = True

    def init(self, be: Backend, problem: Problem) -> State:
        eq = problem.scaled
        guess = problem.guess
        solve = be.factor(guarded(be, eq.B if guess is None else linear_factor(be, eq, guess)))
        E = solve(dense(be, -eq.C))
        F = solve(dense(be, -eq.A))
        return State(Pencil(E=E, F=F, X=E if guess is None else E - guess, Y=F), guess)

    def step(self, be: Backend, problem: Problem, state: State) -> tuple[State, Array]:
        pencil, error = double(be, state.pencil)
        return State(pencil, state.guess), error

    def finish(self, be: Backend, problem: Problem, state: State) -> Proposal:
        X = state.pencil.X if state.guess is None else state.pencil.X + state.guess
        return with_lazy_factors(be, problem, unguarded(be, X))
