"""The residual in nearly doubled precision, from ordinary products alone (Ozaki's scheme).

Each factor is cut into slices so short that their products round nowhere. The exact products are then added
with their rounding errors carried along.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import chain

from qme_backends import Array, Backend

from .._equation.matrix import dense, epsilon, is_complex, is_single, larger, times, to_double
from .._equation.problem import Equation


def exact_residual(be: Backend, eq: Equation, X: Array, gain: float) -> tuple[Array, Array, float]:
    """A X² + B X + C and W = A X + B, each rounded only at the end, and the unit roundoff of the way there.

    `gain` is the least number of bits to gain, as a share of the dtype's own.
    """
    xp = be.xp
    if is_single(be, X) and be.has_double():
        A, B, C, wide = (to_double(be, M) for M in (*eq[:3], X))
        W = times(be, A, wide) + B
        return xp.astype(be.matmul(W, wide) + dense(be, C), X.dtype), xp.astype(W, X.dtype), epsilon(be, wide)
    bits, count, roundoff = _plan(be, X, gain)
    W, W_low = _sum(eq.B, _product_terms(be, eq.A, X, bits, count))
    R, R_low = _sum(dense(be, eq.C), _product_terms(be, W, X, bits, count))
    return R + (R_low + be.matmul(W_low, X)), W + W_low, roundoff


def narrow_residual(
    be: Backend, eq: Equation, X: Array, gain: float, of_A: Array, of_X: Array
) -> tuple[Array, Array, float]:
    """The columns `of_X` of the residual and of A X, where those and `of_A` are the only nonzero ones."""
    take, (bits, count, roundoff) = be.xp.take, _plan(be, X, gain)
    A, C, X = (take(dense(be, M), used, axis=-1) for M, used in ((eq.A, of_A), (eq.C, of_X), (X, of_X)))
    AX, AX_low = _sum(be.xp.zeros_like(X), _product_terms(be, A, take(X, of_A, axis=-2), bits, count))
    corner = take(X, of_X, axis=-2)
    R, R_low = _sum(C, chain(_product_terms(be, eq.B, X, bits, count), _product_terms(be, AX, corner, bits, count)))
    return R + (R_low + be.matmul(AX_low, corner)), AX, roundoff


def _plan(be: Backend, X: Array, gain: float) -> tuple[int, int, float]:
    """The bits of a slice, the number of slices, and the unit roundoff that they give in products with X."""
    eps = epsilon(be, X)
    digits = 1 - round(math.log2(eps))
    # A dot product of two slices must fit in the dtype, with room for the sums within a complex product.
    bits = max(1, (digits - 2 * is_complex(be, X) - math.ceil(math.log2(X.shape[-2]))) // 2)
    count = math.ceil(gain * digits / bits)
    return bits, count, eps * max(eps, 2.0 ** (-bits * count))


def exact_product(be: Backend, start: Array, terms: Iterable[tuple[Array, Array]]) -> Array:
    """`start` + Σ M x over pairs of a coefficient M and a matrix x, rounded only at the end."""
    return sum(_sum(start, (part for M, x in terms for part in exact_terms(be, M, x))))


def exact_terms(be: Backend, M: Array, x: Array) -> Iterator[Array]:
    """Matrices that add up to M x in nearly doubled precision."""
    return _product_terms(be, M, x, *_plan(be, x, 0.7)[:2])


def _sum(total: Array, terms: Iterable[Array]) -> tuple[Array, Array]:
    """A sum as a rounded part and the rounding errors (Knuth's two-sum)."""
    low = 0.0
    for term in terms:
        new = total + term
        part = new - total
        low = low + ((total - (new - part)) + (term - part))
        total = new
    return total, low


def _product_terms(be: Backend, M: Array, X: Array, bits: int, count: int) -> Iterator[Array]:
    """Matrices that add up to M X: exact products of slices, then a small rounded remainder."""
    right = list(_slices(be, X, -2, bits, count))
    remainder = 0.0
    for i, (piece, rest) in enumerate(_slices(be, M, -1, bits, count)):
        for other, _ in right[: count - i]:
            yield times(be, piece, other)
        remainder = remainder + times(be, piece, right[count - i - 1][1])
        if i == count - 1:
            yield remainder + times(be, rest, X)


def _slices(be: Backend, M: Array, axis: int, bits: int, count: int) -> Iterator[tuple[Array, Array]]:
    """The leading slices of M, each with what is left after it. Along `axis` a slice shares one unit."""
    xp = be.xp
    unit = 2 * be.power_of_two(xp.max(xp.abs(M), axis=axis, keepdims=True))
    for _ in range(count):
        unit = larger(be, unit * 2.0**-bits, float(xp.finfo(M.dtype).smallest_normal))
        piece = _rounded(be, M * (1 / unit)) * unit
        M = M - piece
        yield piece, M


def _rounded(be: Backend, M: Array) -> Array:
    xp = be.xp
    return xp.round(xp.real(M)) + 1j * xp.round(xp.imag(M)) if is_complex(be, M) else xp.round(M)
