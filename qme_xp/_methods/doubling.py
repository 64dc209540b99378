"""The paper's Algorithm 3.1: structure-preserving doubling in the first standard form."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from .._correction import sum_series
from .._equation import Problem, linear_factor
from .._matrix import dense, each, ratio, times
from .._structure import Support
from .base import Estimate, Method, doubling_error


class Pencil(NamedTuple):
    """E is q × q, F is p × p, X is p × q and Y is q × p."""

    E: Array
    F: Array
    X: Array
    Y: Array

    def levelled(self, be: Backend, e: Array, f: Array) -> "Pencil":
        """E and F, whose sizes go as e² and f², rescaled against each other. That is exact, and leaves X and Y."""
        s = each(be.power_of_two(f / e))
        return Pencil(self.E * s, self.F / s, self.X, self.Y)


class State(NamedTuple):
    pencil: Pencil
    start: Any


@dataclass(frozen=True)
class Doubling(Method):
    """From a guess G the pencil starts with W = B + A G in place of B, and its X tends to the solvent less G."""

    takes_guess = True
    doubles = True

    def init(self, be: Backend, problem: Problem, start: Any) -> State:
        eq = problem.scaled
        solve = be.factor(eq.B if start is None else linear_factor(be, eq, start))
        E, F = solve(dense(be, -eq.C)), solve(dense(be, -eq.A))
        return State(Pencil(E, F, E if start is None else E - start, F), start)

    def step(self, be: Backend, problem: Problem, state: State) -> tuple[State, Array]:
        (E, F, X, Y), mul = state.pencil, be.matmul
        U = mul(E, be.inv(be.eye(E.shape[-1], E.dtype) - mul(Y, X)))
        V = mul(F, be.inv(be.eye(F.shape[-1], F.dtype) - mul(X, Y)))
        update = mul(mul(V, X), E)
        new = Pencil(mul(U, E), mul(V, F), X + update, Y + mul(U, mul(Y, F)))
        u, v = be.norm(U), be.norm(V)
        error = doubling_error(be, X, ratio(be, be.norm(update), be.norm(new.X)), u * v)
        return State(new.levelled(be, u, v), state.start), error

    def finish(self, be: Backend, problem: Problem, state: State) -> Estimate:
        X = state.pencil.X if state.start is None else state.pencil.X + state.start
        return Estimate(X, lambda b: be.factor(linear_factor(be, problem.scaled, X))(b))


@dataclass(frozen=True)
class RotatedDoubling(Doubling):
    """Doubling on the companion pencil in the basis [[I, K], [G, I]], for a pair `start` = (G, K).

    For generic G and K it converges exactly when a gap separates the roots, whether or not a solvent exists.
    """

    def init(self, be: Backend, problem: Problem, start: tuple[Array, Array]) -> State:
        eq, (G, K) = problem.scaled, start
        AG = times(be, eq.A, G)
        solve = be.factor(eq.B + AG + times(be, eq.C, K))
        X, F = -solve(be.matmul(AG + eq.B, G) + dense(be, eq.C)), solve(be.matmul(AG, K) - dense(be, eq.A))
        return State(Pencil(G + X, F, X, F - K), start)

    def finish(self, be: Backend, problem: Problem, state: State) -> Estimate:
        Z, (G, K) = state.pencil.X, state.start
        return Estimate(be.matmul(G + Z, be.inv(be.eye(Z.shape[-1], Z.dtype) + be.matmul(K, Z))))


@dataclass(frozen=True)
class NarrowDoubling(Doubling):
    """The same iterates where A and C have few nonzero columns, p and q.

    Zero columns stay zero, and A X involves only a p × q block of X. So the step runs on blocks of those sizes,
    and the whole iterate is recovered from its block as −(B + A X)⁻¹ C.
    """

    def init(self, be: Backend, problem: Problem, start: Support) -> State:
        eq, take = problem.scaled, be.xp.take
        p = start.of_A.shape[0]
        both = be.factor(eq.B)(-be.xp.concat([_columns(be, eq.A, start.of_A), _columns(be, eq.C, start.of_C)], axis=-1))
        top, bottom = take(both, start.of_A, axis=-2), take(both, start.of_C, axis=-2)
        F, X, Y, E = top[..., :p], top[..., p:], bottom[..., :p], bottom[..., p:]
        return State(Pencil(E, F, X, Y), start)

    def step(self, be: Backend, problem: Problem, state: State) -> tuple[State, Array]:
        """One inverse is enough, as (I − Y X)⁻¹ = I + Y (I − X Y)⁻¹ X."""
        (E, F, X, Y), mul = state.pencil, be.matmul
        inverse, EY = be.inv(be.eye(F.shape[-1], F.dtype) - mul(X, Y)), mul(E, Y)
        S, T = mul(inverse, F), mul(inverse, mul(X, E))
        new = Pencil(mul(E, E) + mul(EY, T), mul(F, S), X + mul(F, T), Y + mul(EY, S))
        e, s = be.norm(E), be.norm(S)  # their product bounds the relative update too
        return State(new.levelled(be, e, s), state.start), doubling_error(be, X, e * s, e * s)

    def finish(self, be: Backend, problem: Problem, state: State) -> Estimate:
        eq, support, mul, take = problem.scaled, state.start, be.matmul, be.xp.take
        A = _columns(be, eq.A, support.of_A)
        solve = be.factor(eq.B + _spread(be, mul(A, state.pencil.X), support))
        X = solve(-_columns(be, eq.C, support.of_C))

        def error(R: Array) -> Array:
            """The correction has the zero columns of X, and its series too runs on a p × q block."""
            P, first = solve(-A), solve(-_columns(be, R, support.of_C))
            corner = take(X, support.of_C, axis=-2)
            block = sum_series(be, take(P, support.of_A, axis=-2), take(first, support.of_A, axis=-2), corner).D
            return be.norm(first + mul(P, mul(block, corner)))

        return Estimate(_spread(be, X, support), solve, error)


def _columns(be: Backend, M: Array, indices: Array) -> Array:
    return be.xp.take(dense(be, M), indices, axis=-1)


def _spread(be: Backend, M: Array, support: Support) -> Array:
    """The square matrix with the columns of M where C has its own, and zeros elsewhere."""
    padded = be.xp.concat([M, be.xp.zeros_like(M[..., :1])], axis=-1)
    return be.xp.take(padded, support.spread, axis=-1)
