"""How often P₀ + P₁ μ + P₂ μ² has the root μ = 0, for one regular polynomial on the host.

The null vectors of P₀ combine its columns into some that μ divides. Dividing leaves a quadratic again, with that many
zero roots fewer (Luenberger's shuffle, 1978). Only P₀ is ever asked for its rank, and entry by entry, so no other
coefficient and no choice of units can make a small entry look like a zero.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._linalg import EPS, Scaling, dot, exact_times, exponents, ldexp, matching_scaling, rounded_entries, unit_columns

_SUSPECT = 32  # a singular value below this many n eps of the matrix gets a closer look
_CORRECTIONS = 3  # of a null vector: one finds it, and each further one squares its error
_PASSED_ON = 4  # the roundings that a combination of columns adds to its entries


class Rounding(NamedTuple):
    """How far the entries are taken to be from those that were meant."""

    roundings: float  # in eps of each entry
    moves_vectors: bool = False  # whether to allow also for what that does to the null vectors


class Chains(NamedTuple):
    """The Jordan chains of one root."""

    nullities: tuple[int, ...]  # how many chains are longer than 0, than 1, and so on
    heads: np.ndarray  # the eigenvectors, as columns of unit length

    @property
    def multiplicity(self) -> int:
        return sum(self.nullities)

    @property
    def vectors(self) -> np.ndarray:
        """One for each root. A defective root has too few, so they come again."""
        return self.heads[:, [k for nullity in self.nullities for k in range(nullity)]]


class _NullSpace(NamedTuple):
    basis: np.ndarray
    cleaned: np.ndarray  # without the specks of rounding, which the next scaling would take for small entries
    pivots: np.ndarray  # the rows in which the basis is diagonal
    sizes: np.ndarray  # of its entries, in eps of which they are uncertain


def chains_at_zero(coefficients: Sequence[np.ndarray], start: Scaling, rounding: Rounding) -> Chains:
    """For the coefficients P₀, P₁ and P₂. `start` is a fair choice of units."""
    terms = [np.array(P) for P in coefficients]
    sizes = [np.abs(P) for P in coefficients]
    n = len(terms[0])
    nullities: list[int] = []
    heads = np.zeros((n, 0))
    while sum(nullities) < 2 * n:
        roundings = rounding.roundings * (1 + _PASSED_ON * len(nullities))
        start = matching_scaling(exponents(sizes[0]), start)
        uncertain = sizes[0] if len(nullities) > 0 or rounding.moves_vectors else rounded_entries(terms[0])
        null = _null_space(terms[0], uncertain, start, rounding._replace(roundings=roundings))
        if null is None or (len(nullities) > 0 and len(null.pivots) > nullities[-1]):
            break  # chains cannot grow in number as they get longer
        if len(nullities) == 0:
            heads = unit_columns(null.basis)
        nullities.append(len(null.pivots))
        for power in (0, 1):
            terms[power][:, null.pivots] = dot(terms[power + 1], null.cleaned)
            sizes[power][:, null.pivots] = dot(sizes[power + 1], null.sizes)
        terms[2][:, null.pivots] = 0
        sizes[2][:, null.pivots] = 0
    return Chains(tuple(nullities), heads)


def _null_space(P: np.ndarray, sizes: np.ndarray, scaling: Scaling, rounding: Rounding) -> _NullSpace | None:
    """That of P, if its entries are uncertain by some eps of `sizes`."""
    P = ldexp(P, scaling.of_entries)
    sizes = ldexp(sizes, scaling.of_entries)
    vectors = _null_vectors(P, sizes, rounding.roundings)
    n, nullity = vectors.shape
    if nullity == 0:
        return None

    # A basis with an identity in it keeps the zeros that P has.
    _, order = scipy.linalg.qr(vectors.T, mode="r", pivoting=True, check_finite=False)
    pivots = order[:nullity]
    others = order[nullity:]
    inverse = scipy.linalg.pinv(P[:, others], rtol=EPS**2, check_finite=False)
    basis = np.eye(n, dtype=P.dtype)[:, pivots]
    for _ in range(_CORRECTIONS):
        basis[others] -= dot(inverse, exact_times(P, basis))
    cleaned = np.where(np.abs(basis) < (EPS if rounding.roundings > 0 else EPS**2), 0, basis)

    uncertain = np.abs(cleaned)
    if rounding.moves_vectors:
        uncertain[others] += dot(np.abs(inverse), dot(sizes, uncertain))
    back = scaling.columns[:, None] - scaling.columns[pivots]
    return _NullSpace(ldexp(basis, back), ldexp(cleaned, back), pivots, ldexp(uncertain, back))


def _null_vectors(P: np.ndarray, sizes: np.ndarray, roundings: float) -> np.ndarray:
    """Orthonormal columns x that have a y with |yᴴ P x| below the rounding of |y|ᵀ sizes |x|."""
    n = len(P)
    norm = np.maximum(sizes, np.abs(P)).sum(axis=1).max()
    suspicious = _SUSPECT * n * EPS * norm
    if scipy.linalg.svdvals(P, check_finite=False)[-1] > suspicious:
        return np.zeros((n, 0))
    left, values, right = scipy.linalg.svd(P, check_finite=False, lapack_driver="gesvd")
    is_suspect = values <= suspicious
    Y = left[:, is_suspect]
    X = right[is_suspect].conj().T

    # The decomposition's own rounding is of the second order in these values.
    left, small, right = scipy.linalg.svd(dot(Y.conj().T, exact_times(P, X)), check_finite=False)
    Y = dot(Y, left)
    X = dot(X, right.conj().T)
    condition = norm / values[~is_suspect].min(initial=np.inf)
    second_order = n * EPS**2 * condition * norm
    bounds = np.sum(np.abs(Y) * (dot(sizes, np.abs(X))), axis=0)
    is_null = small <= roundings * EPS * bounds + max(second_order, n * EPS * small.max(initial=0))
    # Rounding mixes the vectors of the least values, so one that is null vouches for all below it.
    return X[:, np.logical_or.accumulate(is_null)]
