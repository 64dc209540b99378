"""Cyclic reduction: the iterates of Algorithm 3.1 at a fraction of its cost.

With W = B⁻¹ a step is

    A' = A W A,   C' = C W C,   B' = B − A W C − C W A,   H' = H − A W C,

and the iterate is X = −H⁻¹ C₀. The usual minus signs of A' and C' cancel in A W C, and so does the power of two
that keeps the two level.

The variants differ only in how they form the products. Each is a generator of ‖W A‖ ‖W C‖, A W C, C W A and
(A', C'), in that order, because the last step needs only the first two.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from .._equation import Problem
from .._matrix import dense, each, epsilon, is_column, probes, times, times_right
from .._structure import Structure
from .base import Estimate, Method, doubling_error


class State(NamedTuple):
    A: Array
    B: Array
    C: Array
    H: Array


def general(be: Backend, A: Array, B: Array, C: Array) -> Iterator[Any]:
    """14 n³ flops."""
    W = be.inv(B)
    WA, WC = times_right(be, W, A), times_right(be, W, C)
    del W
    a, c = be.norm(WA), be.norm(WC)
    yield a * c
    yield times(be, A, WC)
    yield times(be, C, WA)
    A = times(be, A, WA)
    del WA
    yield _levelled(be, A, times(be, C, WC), a, c)


def twin(be: Backend, A: Array, B: Array, C: Array) -> Iterator[Any]:
    """A = C, so the four products are one: 6 n³ flops."""
    WA = times_right(be, be.inv(B), A)
    yield be.norm(WA) ** 2
    AWA = times(be, A, WA)
    yield from (AWA, AWA, (AWA, AWA))


def hermitian(be: Backend, A: Array, B: Array, C: Array) -> Iterator[Any]:
    """A and C Hermitian and B = L Lᴴ: 6.7 n³ flops."""
    (S, a), (T, c) = _half_solved(be, B, A, C)
    yield a * c
    AWC = be.matmul(be.adjoint(S), T)
    yield from (AWC, be.adjoint(AWC))
    del AWC
    A = be.gram(S)
    del S
    yield _levelled(be, A, be.gram(T), a, c)


def hermitian_twin(be: Backend, A: Array, B: Array, C: Array) -> Iterator[Any]:
    """A = C Hermitian and B = L Lᴴ: 2.7 n³ flops."""
    [(S, a)] = _half_solved(be, B, A)
    yield a * a
    AWA = be.gram(S)
    yield from (AWA, AWA, (AWA, AWA))


def adjoint(be: Backend, A: Array, B: Array, C: Array) -> Iterator[Any]:
    """C = Aᴴ and B = L Lᴴ: 6.7 n³ flops."""
    (S, a), (T, c) = _half_solved(be, B, A, C)
    yield a * c
    yield be.gram(T)
    yield be.gram(S)
    A = be.matmul(be.adjoint(T), S)
    del S, T
    yield A, be.adjoint(A)


def _half_solved(be: Backend, B: Array, *coefficients: Array) -> list[tuple[Array, Array]]:
    """L⁻¹ M and an estimate of ‖B⁻¹ M‖, for each coefficient M."""
    inverse, V = be.inverse_cholesky(B), probes(be, B)
    halves = [times_right(be, inverse, M) if is_column(M) else be.lower_matmul(inverse, M) for M in coefficients]
    return [(S, be.norm(be.matmul(be.adjoint(be.matmul(S, V)), inverse))) for S in halves]


def _levelled(be: Backend, A: Array, C: Array, a: Array, c: Array) -> tuple[Array, Array]:
    """Rescale new products against each other. Their sizes go as a² and c²."""
    s = each(be.power_of_two(c / a))
    A *= s
    C /= s
    return A, C


@dataclass(frozen=True)
class CyclicReduction(Method):
    products: Callable[[Backend, Array, Array, Array], Iterator[Any]] = general
    with_dual: bool = False

    doubles = True

    @classmethod
    def for_structure(cls, structure: Structure, *, with_dual: bool) -> "CyclicReduction":
        if structure.hermitian:
            return cls(hermitian_twin if structure.twin else hermitian, with_dual)
        return cls(adjoint if structure.adjoint else twin if structure.twin else general, with_dual)

    def init(self, be: Backend, problem: Problem, start: None) -> State:
        A, B, C, _ = problem.scaled
        if be.fixed_shapes:
            A, C = dense(be, A), dense(be, C)
        return State(A, 1 * B, C, 1 * B)

    def step(self, be: Backend, problem: Problem, state: State) -> tuple[State, Array]:
        A, B, C, H = state
        products = self.products(be, A, B, C)
        coupling, AWC = next(products), [next(products)]
        H -= AWC[0]
        error = doubling_error(be, H, be.norm(AWC[0]) / be.norm(H), coupling)

        def rest() -> State:
            reduced = B
            reduced -= AWC.pop()
            reduced -= next(products)
            new_A, new_C = next(products)
            return State(new_A, reduced, new_C, H)

        if self.with_dual:
            return rest(), error
        return be.if_needed(error > epsilon(be, H), rest, lambda: State(A, B, C, H)), error

    def finish(self, be: Backend, problem: Problem, state: State) -> Estimate:
        solve = be.factor(state.H)
        return Estimate(solve(dense(be, -problem.scaled.C)), solve)

    def finish_dual(self, be: Backend, problem: Problem, state: State) -> Estimate | None:
        if not self.with_dual:
            return None
        # H collects the terms A W C and its twin the terms C W A, while B collects both.
        return self.finish(be, problem.dual(), state._replace(H=(problem.scaled.B - state.H) + state.B))
