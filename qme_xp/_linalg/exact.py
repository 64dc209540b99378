"""Products in nearly doubled precision, from ordinary products alone (Ozaki, Ogita, Oishi and Rump, 2012).

Each factor is cut into slices so short that their products round nowhere. The exact products are then added
with their rounding errors carried along.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from qme_backends import HOST, Array, Backend

from .arrays import power_of_two
from .dtypes import EPS, epsilon, is_complex, smallest_normal
from .matrix import Implicit, times
from .scalars import larger
from .sparse import as_operator, row_indices

FULL_GAIN = 0.7  # more bits by this share: enough for a last digit wherever a condition number is below eps^-0.7
_SHORT = 2**9  # in eps. Rounding leaves a multiple of this once in a thousand times


class Slicing(NamedTuple):
    bits: int  # of one slice
    slices: int
    roundoff: float  # the unit roundoff of the products that they give


class Doubled(NamedTuple):
    """A sum, as its rounded value and what the rounding left out."""

    high: Array
    low: Array


class _Slice(NamedTuple):
    part: Array
    rest: Array  # what this slice and those before it leave


def slicing(be: Backend, X: Array, gain: float, length: int | None = None) -> Slicing:
    """For products with X, in sums of that `length` or else of its height.

    `gain` is the least number of bits to gain, as a share of the dtype's own.
    """
    eps = epsilon(be, X)
    digits = 1 - round(math.log2(eps))
    # A dot product of two slices must fit in the dtype, with room for the sums within a complex product.
    room = math.ceil(math.log2(X.shape[-2] if length is None else length)) + (2 if is_complex(be, X) else 0)
    bits = max(1, (digits - room) // 2)
    count = math.ceil(gain * digits / bits)
    return Slicing(bits, count, roundoff=eps * max(eps, 2.0 ** (-bits * count)))


def exact_product(be: Backend, start: Array, factors: Iterable[tuple[Array, Array]]) -> Array:
    """`start` + Σ M x over pairs of matrices (M, x), rounded only at the end."""
    terms = (term for M, x in factors for term in exact_terms(be, M, x))
    total = compensated_sum(start, terms)
    return total.high + total.low


def exact_square(be: Backend, M: Doubled) -> Doubled:
    cross = be.matmul(M.high, M.low) + be.matmul(M.low, M.high)
    total = compensated_sum(cross, exact_terms(be, M.high, M.high))
    return compensated_sum(total.high, [total.low])


def compensated_sum(total: Array, terms: Iterable[Array]) -> Doubled:
    """By Knuth's two-sum."""
    low = 0.0
    for term in terms:
        new = total + term
        part = new - total
        low = low + ((total - (new - part)) + (term - part))
        total = new
    return Doubled(total, low)


def exact_terms(be: Backend, M: Array, X: Array, cuts: Slicing | None = None) -> Iterator[Array]:
    """Matrices that add up to M X: exact products of slices, then a small rounded remainder."""
    if cuts is None:
        cuts = slicing(be, X, FULL_GAIN)
    return _terms(be, _slices(be, M, _largest(be, M, -1), cuts), X, cuts)


def exact_times(M: Any, X: np.ndarray) -> np.ndarray:
    """M X on the host, rounded only at the end. M may be sparse."""
    if not np.iscomplexobj(M) and np.iscomplexobj(X):
        return exact_times(M, X.real) + 1j * exact_times(M, X.imag)
    X = X.astype(np.result_type(M.dtype, X.dtype), copy=False)
    if isinstance(M, np.ndarray):
        return exact_product(HOST, np.zeros((len(M), X.shape[1]), X.dtype), [(M, X)])

    def with_entries(entries: np.ndarray) -> Implicit:
        return as_operator(type(M)((entries, M.indices, M.indptr), M.shape))

    cuts = slicing(HOST, X, FULL_GAIN, length=max(1, np.diff(M.indptr).max()))
    largest = abs(M).max(axis=1).toarray().ravel()[row_indices(M)]
    of_M = (_Slice(*map(with_entries, entries)) for entries in _slices(HOST, M.data, largest, cuts))
    total = doubled_sum(_terms(HOST, of_M, X, cuts))
    return total.high + total.low


def rounded_entries(M: Any, eps: float = EPS) -> Any:
    """|M| on the host, without the entries that have too few digits to have been rounded to `eps`. M may be sparse."""
    if not isinstance(M, np.ndarray):
        return type(M)((rounded_entries(M.data, eps), M.indices, M.indptr), M.shape)
    fractions, _ = np.frexp([M.real, M.imag])
    return np.abs(M) * np.any(fractions / (_SHORT * eps) % 1 != 0, axis=0)


def _terms(be: Backend, slices_of_M: Iterator[_Slice], X: Array, cuts: Slicing) -> Iterator[Array]:
    of_X = list(_slices(be, X, _largest(be, X, -2), cuts))
    remainder = 0.0
    for i, of_M in enumerate(slices_of_M):
        partners = of_X[: cuts.slices - i]
        for partner in partners:
            yield times(be, of_M.part, partner.part)
        remainder = remainder + times(be, of_M.part, partners[-1].rest)
    yield remainder + times(be, of_M.rest, X)


def _largest(be: Backend, M: Array, axis: int) -> Array:
    return be.xp.max(be.xp.abs(M), axis=axis, keepdims=True)


def _slices(be: Backend, M: Array, largest: Array, cuts: Slicing) -> Iterator[_Slice]:
    """The leading slices of M. The entries that have one `largest` share one unit."""
    unit = 2 * power_of_two(be, largest)
    for _ in range(cuts.slices):
        unit = larger(be, unit * 2.0**-cuts.bits, smallest_normal(be, M))
        part = _rounded(be, M * (1 / unit)) * unit
        M = M - part
        yield _Slice(part, rest=M)


def _rounded(be: Backend, M: Array) -> Array:
    xp = be.xp
    if is_complex(be, M):
        return xp.round(xp.real(M)) + 1j * xp.round(xp.imag(M))
    return xp.round(M)


def doubled_terms(be: Backend, M: Array, X: Doubled) -> Iterator[Array]:
    """Matrices that add up to M X."""
    yield from exact_terms(be, M, X.high)
    yield be.matmul(M, X.low)


def doubled_sum(*groups: Iterator[Array]) -> Doubled:
    terms = chain(*groups)
    return compensated_sum(next(terms), terms)


def doubled_terms_right(be: Backend, X: Doubled, M: Array) -> Iterator[Array]:
    """Matrices that add up to X M."""
    yield from exact_terms(be, X.high, M)
    yield be.matmul(X.low, M)
