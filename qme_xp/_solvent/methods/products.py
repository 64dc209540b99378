"""The products of a cyclic reduction step, in a variant for each structure.

With W = B⁻¹ the step needs A W C, C W A, A W A and C W C. The last step needs only the first, so each variant has a
`head` that gives it and keeps the half-finished products, and a `tail` that finishes the other three.
"""

from collections.abc import Callable
from typing import NamedTuple

from qme_backends import Array, Backend

from ..._linalg import adjoint, is_column, norm, probes, times, times_right
from ..structure import Structure

Parts = dict[str, Array]
"""Matrices by the names that the formulas give them. The tail pops each at its last use, since it sets the peak."""


class Head(NamedTuple):
    size_of_WA: Array
    size_of_WC: Array
    parts: Parts  # "AWC" is among them


class Tail(NamedTuple):
    AWA: Array
    B: Array  # less A W C and C W A
    CWC: Array


class Variant(NamedTuple):
    head: Callable[[Backend, Array, Array, Array], Head]
    tail: Callable[[Backend, Array, Parts], Tail]  # it overwrites B
    is_balanced: bool = False  # whether A W A and C W C have one size, and need no balancing


def _quotients(be: Backend, B: Array, *coefficients: Array) -> list[Array]:
    """W times each. A stack has no factors to keep, and an inverse times a diagonal is next to free."""
    if B.ndim > 2 or any(map(is_column, coefficients)):
        W = be.inv(B)
        return [times_right(be, W, M) for M in coefficients]
    return list(map(be.factor(B), coefficients))


def _general_head(be: Backend, A: Array, B: Array, C: Array) -> Head:
    WA, WC = _quotients(be, B, A, C)
    parts = {"A": A, "C": C, "WA": WA, "WC": WC, "AWC": times(be, A, WC)}
    return Head(norm(be, WA), norm(be, WC), parts)


def _general_tail(be: Backend, B: Array, parts: Parts) -> Tail:
    B -= parts.pop("AWC")
    B -= times(be, parts["C"], parts["WA"])
    AWA = times(be, parts.pop("A"), parts.pop("WA"))
    CWC = times(be, parts.pop("C"), parts.pop("WC"))
    return Tail(AWA, B, CWC)


def _equal_head(be: Backend, A: Array, B: Array, C: Array) -> Head:
    (WA,) = _quotients(be, B, A)
    size = norm(be, WA)
    return Head(size, size, {"AWC": times(be, A, WA)})


def _equal_tail(be: Backend, B: Array, parts: Parts) -> Tail:
    """With A = C all four products are one."""
    AWC = parts["AWC"]
    B -= AWC
    B -= AWC
    return Tail(AWC, B, AWC)


class _Half(NamedTuple):
    """For B = L Lᴴ and a coefficient M."""

    matrix: Array  # L⁻¹ M
    size: Array  # an estimate of ‖B⁻¹ M‖


def _halves(be: Backend, B: Array, *coefficients: Array) -> list[_Half]:
    inverse = be.inverse_cholesky(B)
    V = probes(be, B)
    halves = []
    for M in coefficients:
        half = times_right(be, inverse, M) if is_column(M) else be.lower_matmul(inverse, M)
        halves.append(_Half(half, norm(be, be.matmul(adjoint(be, be.matmul(half, V)), inverse))))
    return halves


def _hermitian_head(be: Backend, A: Array, B: Array, C: Array) -> Head:
    """With S = L⁻¹ A and T = L⁻¹ C, A W C = Sᴴ T."""
    S, T = _halves(be, B, A, C)
    return Head(S.size, T.size, {"S": S.matrix, "T": T.matrix, "AWC": be.matmul(adjoint(be, S.matrix), T.matrix)})


def _hermitian_tail(be: Backend, B: Array, parts: Parts) -> Tail:
    B -= parts["AWC"]
    B -= adjoint(be, parts.pop("AWC"))
    AWA = be.gram(parts.pop("S"))
    CWC = be.gram(parts.pop("T"))
    return Tail(AWA, B, CWC)


def _hermitian_equal_head(be: Backend, A: Array, B: Array, C: Array) -> Head:
    (S,) = _halves(be, B, A)
    return Head(S.size, S.size, {"AWC": be.gram(S.matrix)})


def _adjoint_head(be: Backend, A: Array, B: Array, C: Array) -> Head:
    """With C = Aᴴ, A W C = Tᴴ T."""
    S, T = _halves(be, B, A, C)
    return Head(S.size, T.size, {"S": S.matrix, "T": T.matrix, "AWC": be.gram(T.matrix)})


def _adjoint_tail(be: Backend, B: Array, parts: Parts) -> Tail:
    B -= parts.pop("AWC")
    B -= be.gram(parts["S"])
    AWA = be.matmul(adjoint(be, parts.pop("T")), parts.pop("S"))
    return Tail(AWA, B, adjoint(be, AWA))


GENERAL = Variant(_general_head, _general_tail)  # 12.7 or 14 n³ flops a step
EQUAL = Variant(_equal_head, _equal_tail, is_balanced=True)  # A = C: 4.7 or 6 n³
HERMITIAN = Variant(_hermitian_head, _hermitian_tail)  # 6.7 n³
HERMITIAN_EQUAL = Variant(_hermitian_equal_head, _equal_tail, is_balanced=True)  # 2.7 n³
ADJOINT = Variant(_adjoint_head, _adjoint_tail, is_balanced=True)  # 6.7 n³


def variant_for(structure: Structure) -> Variant:
    if structure.is_hermitian:
        return HERMITIAN_EQUAL if structure.A_equals_C else HERMITIAN
    if structure.is_adjoint:
        return ADJOINT
    return EQUAL if structure.A_equals_C else GENERAL
