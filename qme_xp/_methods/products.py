"""The products of a cyclic reduction step, in a variant for each structure.

With W = B⁻¹ the step needs A W C, C W A, A W A and C W C. The last step needs only the first, so each variant has a
`head` that gives it, then `rest` for the second and `squares` for the last two. Those empty the list of halves that
the head leaves them, so that each is freed when it has been used.
"""

from collections.abc import Callable
from typing import NamedTuple

from qme_backends import Array, Backend

from .._equation.collapse import MIN_ORDER
from .._equation.matrix import is_column, probes, times, times_right
from .._equation.structure import Structure


class Head(NamedTuple):
    sizes: tuple[Array, Array]  # of W A and W C
    halves: list[Array]  # A W C comes last

    @property
    def AWC(self) -> Array:
        return self.halves[-1]


class Variant(NamedTuple):
    head: Callable[[Backend, Array, Array, Array], Head]
    rest: Callable[[Backend, Head], Array]
    squares: Callable[[Backend, Head], tuple[Array, Array]]
    paired: bool = False  # whether the squares have one size, and need no levelling


def _general_head(be: Backend, A: Array, B: Array, C: Array) -> Head:
    if is_column(A) or is_column(C) or B.ndim > 2 or B.shape[-1] < MIN_ORDER:
        W = be.inv(B)
        WA, WC = times_right(be, W, A), times_right(be, W, C)
        del W
    else:  # for one large matrix, two solves are quicker than an inverse and two products
        WA, WC = map(be.factor(B), (A, C))
    return Head((be.norm(WA), be.norm(WC)), [A, C, WC, WA, times(be, A, WC)])


def _general_rest(be: Backend, head: Head) -> Array:
    head.halves.pop()
    return times(be, head.halves[1], head.halves[3])


def _general_squares(be: Backend, head: Head) -> tuple[Array, Array]:
    A = times(be, head.halves.pop(0), head.halves.pop())
    return A, times(be, head.halves.pop(0), head.halves.pop())


def _twin_head(be: Backend, A: Array, B: Array, C: Array) -> Head:
    WA = times_right(be, be.inv(B), A)
    a = be.norm(WA)
    return Head((a, a), [times(be, A, WA)])


def _hermitian_head(be: Backend, A: Array, B: Array, C: Array) -> Head:
    (S, a), (T, c) = _half_solved(be, B, A, C)
    return Head((a, c), [T, S, be.matmul(be.adjoint(S), T)])


def _hermitian_squares(be: Backend, head: Head) -> tuple[Array, Array]:
    return be.gram(head.halves.pop()), be.gram(head.halves.pop())


def _hermitian_twin_head(be: Backend, A: Array, B: Array, C: Array) -> Head:
    [(S, a)] = _half_solved(be, B, A)
    return Head((a, a), [be.gram(S)])


def _adjoint_head(be: Backend, A: Array, B: Array, C: Array) -> Head:
    (S, a), (T, c) = _half_solved(be, B, A, C)
    return Head((a, c), [S, T, be.gram(T)])


def _adjoint_squares(be: Backend, head: Head) -> tuple[Array, Array]:
    head.halves.pop()
    A = be.matmul(be.adjoint(head.halves.pop()), head.halves.pop())
    return A, be.adjoint(A)


def _half_solved(be: Backend, B: Array, *coefficients: Array) -> list[tuple[Array, Array]]:
    """L⁻¹ M and an estimate of ‖B⁻¹ M‖, for B = L Lᴴ and each coefficient M."""
    inverse, V = be.inverse_cholesky(B), probes(be, B)
    halves = [times_right(be, inverse, M) if is_column(M) else be.lower_matmul(inverse, M) for M in coefficients]
    return [(S, be.norm(be.matmul(be.adjoint(be.matmul(S, V)), inverse))) for S in halves]


# The flops of a step are 12.7 to 14, 6, 6.7, 2.7 and 6.7 times n³.
GENERAL = Variant(_general_head, _general_rest, _general_squares)
TWIN = Variant(_twin_head, lambda _, head: head.AWC, lambda _, head: (head.AWC, head.AWC), paired=True)
HERMITIAN = Variant(_hermitian_head, lambda be, head: be.adjoint(head.halves.pop()), _hermitian_squares)
HERMITIAN_TWIN = TWIN._replace(head=_hermitian_twin_head)
ADJOINT = Variant(_adjoint_head, lambda be, head: be.gram(head.halves[0]), _adjoint_squares, paired=True)


def variant_for(structure: Structure) -> Variant:
    if structure.hermitian:
        return HERMITIAN_TWIN if structure.twin else HERMITIAN
    return ADJOINT if structure.adjoint else TWIN if structure.twin else GENERAL
