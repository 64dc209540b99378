"""The products of a cyclic reduction step, in a variant for each structure.

With W = B⁻¹ the step needs A W C, C W A, A W A and C W C. The last step needs only the first, so each variant has a
`head` that gives it and keeps the half-finished products, and a `tail` that finishes the other three.
"""

from collections.abc import Callable
from typing import NamedTuple

from qme_backends import Array, Backend

from ..._linalg import is_column, probes, times, times_right
from ..structure import Structure

_SOLVES_MIN_ORDER = 96  # from here on, for one matrix, two solves are quicker than an inverse and two products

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
    is_paired: bool = False  # whether A W A and C W C have one size, and need no levelling


def _general_head(be: Backend, A: Array, B: Array, C: Array) -> Head:
    if is_column(A) or is_column(C) or B.ndim > 2 or B.shape[-1] < _SOLVES_MIN_ORDER:
        W = be.inv(B)
        WA = times_right(be, W, A)
        WC = times_right(be, W, C)
        del W  # the next product would set the peak
    else:
        WA, WC = map(be.factor(B), (A, C))
    parts = {"A": A, "C": C, "WA": WA, "WC": WC, "AWC": times(be, A, WC)}
    return Head(be.norm(WA), be.norm(WC), parts)


def _general_tail(be: Backend, B: Array, parts: Parts) -> Tail:
    B -= parts.pop("AWC")
    B -= times(be, parts["C"], parts["WA"])
    AWA = times(be, parts.pop("A"), parts.pop("WA"))
    CWC = times(be, parts.pop("C"), parts.pop("WC"))
    return Tail(AWA, B, CWC)


def _twin_head(be: Backend, A: Array, B: Array, C: Array) -> Head:
    WA = times_right(be, be.inv(B), A)
    size = be.norm(WA)
    return Head(size, size, {"AWC": times(be, A, WA)})


def _twin_tail(be: Backend, B: Array, parts: Parts) -> Tail:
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
        halves.append(_Half(half, be.norm(be.matmul(be.adjoint(be.matmul(half, V)), inverse))))
    return halves


def _hermitian_head(be: Backend, A: Array, B: Array, C: Array) -> Head:
    """With S = L⁻¹ A and T = L⁻¹ C, A W C = Sᴴ T."""
    S, T = _halves(be, B, A, C)
    return Head(S.size, T.size, {"S": S.matrix, "T": T.matrix, "AWC": be.matmul(be.adjoint(S.matrix), T.matrix)})


def _hermitian_tail(be: Backend, B: Array, parts: Parts) -> Tail:
    B -= parts["AWC"]
    B -= be.adjoint(parts.pop("AWC"))
    AWA = be.gram(parts.pop("S"))
    CWC = be.gram(parts.pop("T"))
    return Tail(AWA, B, CWC)


def _hermitian_twin_head(be: Backend, A: Array, B: Array, C: Array) -> Head:
    (S,) = _halves(be, B, A)
    return Head(S.size, S.size, {"AWC": be.gram(S.matrix)})


def _adjoint_head(be: Backend, A: Array, B: Array, C: Array) -> Head:
    """With C = Aᴴ, A W C = Tᴴ T."""
    S, T = _halves(be, B, A, C)
    return Head(S.size, T.size, {"S": S.matrix, "T": T.matrix, "AWC": be.gram(T.matrix)})


def _adjoint_tail(be: Backend, B: Array, parts: Parts) -> Tail:
    B -= parts.pop("AWC")
    B -= be.gram(parts["S"])
    AWA = be.matmul(be.adjoint(parts.pop("T")), parts.pop("S"))
    return Tail(AWA, B, be.adjoint(AWA))


GENERAL = Variant(_general_head, _general_tail)  # 12.7 or 14 n³ flops a step
TWIN = Variant(_twin_head, _twin_tail, is_paired=True)  # 6 n³
HERMITIAN = Variant(_hermitian_head, _hermitian_tail)  # 6.7 n³
HERMITIAN_TWIN = Variant(_hermitian_twin_head, _twin_tail, is_paired=True)  # 2.7 n³
ADJOINT = Variant(_adjoint_head, _adjoint_tail, is_paired=True)  # 6.7 n³


def variant_for(structure: Structure) -> Variant:
    if structure.is_hermitian:
        return HERMITIAN_TWIN if structure.is_twin else HERMITIAN
    if structure.is_adjoint:
        return ADJOINT
    return TWIN if structure.is_twin else GENERAL
