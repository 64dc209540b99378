"""Products that are more precise than their arithmetic, from ordinary ones alone (Ozaki, Ogita, Oishi and Rump, 2012).

Each factor is cut into slices so short that their products round nowhere. The exact products are then added
with their rounding errors carried along.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from qme_backends import HOST, Array, Backend

from .arrays import full, power_of_two
from .dtypes import EPS, SINGLE_EPS, epsilon, is_complex, smallest_normal, to_single
from .matrix import Operator, times
from .scalars import larger
from .sparse import as_operator, row_indices

FULL_GAIN = 0.7  # more bits by this share: enough for a last digit wherever a condition number is below eps^-0.7
_SHORT = 2**9  # in eps. Rounding leaves a multiple of this once in a thousand times


class Slicing(NamedTuple):
    bits: int  # of one slice, beside its sign
    slices: int
    roundoff: float  # the unit roundoff of the products that they give
    in_single: bool  # whether they are multiplied in single precision


class Doubled(NamedTuple):
    """A sum, as its rounded value and what the rounding left out."""

    high: Array
    low: Array


def slicing(be: Backend, X: Array, gain: float, *, in_single: bool = False, length: int | None = None) -> Slicing:
    """For products with X, in sums of that `length` or else of its height.

    `gain` is the least number of bits to gain, as a share of the dtype's own. A negative one gives some up.
    """
    eps = epsilon(be, X)
    own_eps = SINGLE_EPS if in_single else eps
    digits = 1 - round(math.log2(own_eps))
    # A dot product of two slices must fit in the digits, with room for the sums within a complex product.
    room = math.ceil(math.log2(X.shape[-2] if length is None else length)) + is_complex(be, X)
    bits = max(1, (digits - room) // 2)

    # The later slices of a nearly diagonal matrix are full, so they round about n / 8 times more than it would itself.
    lost = max(0, room - 3) if in_single else 0
    wanted = round((1 + gain) * (1 - math.log2(eps))) - digits + lost
    # Each slice but the first gains one more bit, from the sign of what rounding leaves.
    count = math.ceil((wanted + 1) / (bits + 1)) if wanted > 0 else 0
    roundoff = own_eps * 2.0 ** (lost - max(0, count * (bits + 1) - 1))
    return Slicing(bits, count, max(roundoff, eps**2 if gain > 0 else eps), in_single)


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
    """By Knuth's two-sum. It works in place where it can, as it sets the peak memory of a refinement."""
    low = 0.0
    for term in terms:
        new = total + term
        part = new - total
        excess = new - part
        excess -= total
        part -= term
        total = new
        del term
        excess += part
        low = low - excess
        del part, excess
    return Doubled(total, low)


def exact_terms(be: Backend, M: Array, X: Array, cuts: Slicing | None = None) -> Iterator[Array]:
    """Matrices that add up to M X: exact products of slices, and small rounded products of what they leave.

    On the host M may be sparse.
    """
    if scipy.sparse.issparse(M):
        return _sparse_terms(M, X)
    if cuts is None:
        cuts = slicing(be, X, FULL_GAIN)
    return _terms(be, _slicer(be, M, _largest(be, M, -1), cuts), X, cuts)


def exact_terms_in_turn(be: Backend, M: Array, X: Array, cuts: Slicing) -> Iterator[Array]:
    """As `exact_terms`, with no derivative. A compiler would hold all terms at once, so a loop adds them."""
    if cuts.slices == 0 or cuts.in_single or be.can_read(M, X):
        yield from exact_terms(be, M, X, cuts)
        return
    xp = be.xp
    last = cuts.slices
    of_M = xp.stack(_units(be, _largest(be, M, -1), cuts))
    of_X = xp.stack(_units(be, _largest(be, X, -2), cuts))

    def slice_of(M: Array, units: Array, number: Array, is_rest: Array) -> Array:
        before, own = xp.take(units, xp.clip(xp.stack([number - 1, number]), 0, last - 1), axis=0)
        part = xp.where(number == 0, M, M - _rounded(be, M, before))
        return xp.where(is_rest, part, _rounded(be, part, own))

    def add(old: _Sum) -> _Sum:
        i, j, total = old
        ends_row = i + j == last
        new = compensated_sum(total.high, [times(be, slice_of(M, of_M, i, i == last), slice_of(X, of_X, j, ends_row))])
        return _Sum(xp.where(ends_row, i + 1, i), xp.where(ends_row, 0, j + 1), Doubled(new.high, total.low + new.low))

    first = full(be, (), 0, xp.int32)
    zero = full(be, (*X.shape[:-2], M.shape[-2], X.shape[-1]), 0, X.dtype)
    yield from be.while_loop(lambda state: state.i <= last, add, _Sum(first, first, Doubled(zero, zero))).total


class _Sum(NamedTuple):
    i: Array  # the next slice of the left factor
    j: Array  # and of the right
    total: Doubled


def exact_times(M: Any, X: np.ndarray) -> np.ndarray:
    """M X on the host, rounded only at the end. M may be sparse."""
    if not np.iscomplexobj(M) and np.iscomplexobj(X):
        return exact_times(M, X.real) + 1j * exact_times(M, X.imag)
    X = X.astype(np.result_type(M.dtype, X.dtype), copy=False)
    total = doubled_sum(exact_terms(HOST, M, X))
    return total.high + total.low


def _sparse_terms(M: Any, X: np.ndarray) -> Iterator[np.ndarray]:
    cuts = slicing(HOST, X, FULL_GAIN, length=max(1, np.diff(M.indptr).max()))
    of_entries = _slicer(HOST, M.data, abs(M).max(axis=1).toarray().ravel()[row_indices(M)], cuts)

    def of_M(number: int, is_rest: bool) -> Operator:
        return as_operator(type(M)((of_entries(number, is_rest), M.indices, M.indptr), M.shape))

    return _terms(HOST, of_M, X, cuts)


def rounded_entries(M: Any, eps: float = EPS) -> Any:
    """|M| on the host, without the entries that have too few digits to have been rounded to `eps`. M may be sparse."""
    if not isinstance(M, np.ndarray):
        return type(M)((rounded_entries(M.data, eps), M.indices, M.indptr), M.shape)
    fractions, _ = np.frexp([M.real, M.imag])
    return np.abs(M) * np.any(fractions / (_SHORT * eps) % 1 != 0, axis=0)


_Slicer = Callable[[int, bool], Operator]
"""The slice of that number; or with the flag, all that those before it leave."""


def _terms(be: Backend, of_M: _Slicer, X: Array, cuts: Slicing) -> Iterator[Array]:
    of_X = _slicer(be, X, _largest(be, X, -2), cuts)
    last = cuts.slices
    for i in range(last + 1):
        left = of_M(i, i == last)
        for j in range(last + 1 - i):
            yield times(be, left, of_X(j, i + j == last))


def _largest(be: Backend, M: Array, axis: int) -> Array:
    return be.xp.max(be.xp.abs(M), axis=axis, keepdims=True)


def _slicer(be: Backend, M: Array, largest: Array, cuts: Slicing) -> _Slicer:
    """The entries that have one `largest` share their units. No slice is kept, as they would fill the memory."""
    units = _units(be, largest, cuts)

    def slice_of(number: int, is_rest: bool) -> Array:
        part = M if number == 0 else M - _rounded(be, M, units[number - 1])
        if not is_rest:
            part = _rounded(be, part, units[number])
        return to_single(be, part) if cuts.in_single else part

    return slice_of


def _units(be: Backend, largest: Array, cuts: Slicing) -> list[Array]:
    first = power_of_two(be, largest) * 2.0 ** (1 - cuts.bits)
    least = smallest_normal(be, largest)
    return [larger(be, first * 2.0 ** (-k * (cuts.bits + 1)), least) for k in range(cuts.slices)]


def _rounded(be: Backend, M: Array, unit: Array) -> Array:
    """To the nearest multiple of the unit."""
    whole = be.xp.round(M * (1 / unit))
    whole *= unit
    return whole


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


def scaled_terms(be: Backend, X: Doubled, factors: Array, gain: float) -> Iterator[Array]:
    """Arrays that add up to the product of X and the factors, entry by entry."""
    cuts = slicing(be, factors, gain, length=1)
    of_X = _slicer(be, X.high, be.xp.abs(X.high), cuts)
    of_factors = _slicer(be, factors, be.xp.abs(factors), cuts)
    for i in range(cuts.slices + 1):
        left: Array = of_X(i, i == cuts.slices)
        for j in range(cuts.slices + 1 - i):
            yield left * of_factors(j, i + j == cuts.slices)
    yield X.low * factors
