"""The residual in nearly doubled precision, from ordinary products alone (Ozaki's scheme).

Each factor is cut into slices so short that their products round nowhere. The exact products are then added
with their rounding errors carried along.
"""

import math
from collections.abc import Iterable, Iterator

from qme_backends import Array, Backend

from ._equation import Equation
from ._matrix import dense, epsilon, is_complex, times

_GAIN = 0.7  # the bits gained, as a share of the dtype's own


def exact_residual(be: Backend, eq: Equation, X: Array) -> tuple[Array, Array]:
    """A X² + B X + C, and W = A X + B, each rounded only at the end."""
    W, W_low = _sum(eq.B, _product_terms(be, eq.A, X))
    R, R_low = _sum(dense(be, eq.C), _product_terms(be, W, X))
    return R + (R_low + be.matmul(W_low, X)), W + W_low


def _sum(total: Array, terms: Iterable[Array]) -> tuple[Array, Array]:
    """A sum as a rounded part and the rounding errors (Knuth's two-sum)."""
    low = 0.0
    for term in terms:
        new = total + term
        part = new - total
        low = low + ((total - (new - part)) + (term - part))
        total = new
    return total, low


def _product_terms(be: Backend, M: Array, X: Array) -> Iterator[Array]:
    """Matrices that add up to M X: exact products of slices, then a small rounded remainder."""
    digits = 1 - round(math.log2(epsilon(be, X)))
    # A dot product of two slices must fit in the dtype, with room for the sums within a complex product.
    room = 2 if is_complex(be, X) else 0
    bits = max(1, (digits - room - math.ceil(math.log2(M.shape[-1]))) // 2)
    count = math.ceil(_GAIN * digits / bits)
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
        unit = xp.maximum(unit * 2.0**-bits, float(xp.finfo(M.dtype).smallest_normal))
        piece = xp.round(M * (1 / unit)) * unit
        M = M - piece
        yield piece, M
