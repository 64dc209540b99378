"""Q(z) = A z² + B z + C for one problem on the host, with the units that suit each modulus of z.

No one choice of units serves all roots: a strong damper rules its row at some moduli, and is nothing at others. A
modulus is given by its `scale`, the exponent of a power of two.
"""

from typing import NamedTuple

import numpy as np

from .._linalg import (
    Scaling,
    exponents,
    heaviest_matching,
    lazy,
    ldexp,
    least_squares_scaling,
    matching_scaling,
    no_scaling,
    unit_columns,
)
from .staircase import Pairs

BAND = 4  # bits. Moduli that lie this close share their units, at the cost of about as many bits of accuracy
_EVEN = 32  # a diagonal within this factor of the largest entry shows that the caller's units are good
_DOUBLE_RANGE = 2200  # bits between the least and the largest number
_POWERS = (2, 1, 0)


class ScaledQuadratic(NamedTuple):
    """The quadratic in z / 2^scale, with rows and columns that make its terms at most about one on the unit circle."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    scaling: Scaling
    scale: int

    @property
    def coefficients(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.A, self.B, self.C

    def evaluate(self, z: complex) -> np.ndarray:
        return (self.A * z + self.B) * z + self.C

    def to_scaled(self, pairs: Pairs) -> Pairs:
        return Pairs(ldexp(pairs.values, -self.scale), unit_columns(pairs.vectors, -self.scaling.columns))

    def to_given(self, pairs: Pairs) -> Pairs:
        return Pairs(ldexp(pairs.values, self.scale), unit_columns(pairs.vectors, self.scaling.columns))


class _Term(NamedTuple):
    """One term of det Q(z), whose modulus is about 2^size |z|^degree."""

    size: float
    degree: int

    def meets(self, other: "_Term") -> int:
        """The scale at which the two are equal."""
        return round((self.size - other.size) / (other.degree - self.degree))


class Quadratic:
    """The coefficients are dense, and are kept in double precision. What is derived from them is found once."""

    def __init__(self, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> None:
        dtype = np.result_type(A, B, C, np.float64)
        self.A = np.asarray(A, dtype)
        self.B = np.asarray(B, dtype)
        self.C = np.asarray(C, dtype)
        self.coefficients = (self.A, self.B, self.C)
        self.order = len(B)
        self._scalings: dict[int, Scaling] = {}

    @lazy
    def peaks(self) -> np.ndarray:
        """The largest entry of each coefficient."""
        return np.array([np.abs(M).max() for M in self.coefficients])

    @lazy
    def is_well_scaled(self) -> bool:
        """Whether the caller's units are good at every modulus."""
        least = np.array([np.abs(M.diagonal()).min() for M in self.coefficients])
        return bool(np.all(least >= self.peaks / _EVEN))

    @lazy
    def centre(self) -> int:
        """The scale of the geometric mean of the roots that are neither zero nor infinite, as the entries suggest."""
        if self._outer_terms is None:
            return 0
        lowest, highest = self._outer_terms
        if lowest.degree < highest.degree:
            return lowest.meets(highest)
        terms = [
            _Term(size, power) for size, power in zip(exponents(self.peaks), _POWERS, strict=True) if size > -np.inf
        ]
        return terms[-1].meets(terms[0]) if len(terms) > 1 else 0

    @lazy
    def neutral_scaling(self) -> Scaling:
        """Units that do not depend on those in which the problem was posed."""
        if self.is_well_scaled:
            return no_scaling(self.order)
        return least_squares_scaling(self._sizes(self.centre).max(axis=0))

    @lazy
    def tropical_scales(self) -> list[int]:
        """Those at which the largest term of the determinant changes. Unless terms cancel, the roots lie there."""
        scales = []
        pending = [] if self._outer_terms is None else [self._outer_terms]
        while len(pending) > 0:
            lower, upper = pending.pop()
            if lower.degree >= upper.degree:
                continue
            scale = lower.meets(upper)
            scales.append(scale)
            below = self._largest_term(scale - BAND // 2)
            above = self._largest_term(scale + BAND // 2)
            assert below is not None and above is not None
            if below.degree < upper.degree:
                pending.append((lower, below))
            if above.degree > lower.degree:
                pending.append((above, upper))
        return sorted(set(scales))

    def bands_of(self, values: np.ndarray) -> np.ndarray:
        """For each of these nonzero finite numbers, the scale whose units it uses."""
        steps = np.rint((np.log2(np.abs(values)) - self.centre) / BAND)
        return self.centre + BAND * steps.astype(int)

    def scaling_at(self, scale: int) -> Scaling:
        if scale not in self._scalings:
            self._scalings[scale] = self._find_scaling(scale)
        return self._scalings[scale]

    def at(self, scale: int) -> ScaledQuadratic:
        scaling = self.scaling_at(scale)
        entries = int(scaling.rows[0]) if self.is_well_scaled else scaling.of_entries
        A, B, C = (ldexp(M, entries + power * scale) for M, power in zip(self.coefficients, _POWERS, strict=True))
        return ScaledQuadratic(A, B, C, scaling, scale)

    def _find_scaling(self, scale: int) -> Scaling:
        if not self.is_well_scaled:
            return matching_scaling(self._sizes(scale).max(axis=0), self.neutral_scaling)
        largest = np.max(exponents(self.peaks) + scale * np.array(_POWERS))
        rows, columns = self.neutral_scaling
        return Scaling(rows - (int(largest) if largest > -np.inf else 0), columns)

    @lazy
    def _exponents(self) -> np.ndarray:
        """Of the entries of A, B and C. In even units, one entry of each stands for all."""
        return exponents(self.peaks[:, None, None] if self.is_well_scaled else np.array(self.coefficients))

    def _sizes(self, scale: int) -> np.ndarray:
        return self._exponents + scale * np.array(_POWERS)[:, None, None]

    @lazy
    def _outer_terms(self) -> tuple[_Term, _Term] | None:
        """Those that rule near zero and near infinity; None if the determinant has no term."""
        beyond = _DOUBLE_RANGE * self.order
        lowest = self._largest_term(-beyond)
        highest = self._largest_term(beyond)
        return None if lowest is None or highest is None else (lowest, highest)

    def _largest_term(self, scale: int) -> _Term | None:
        sizes = self._sizes(scale)
        matching = heaviest_matching(sizes.max(axis=0))
        if matching is None:
            return None
        factors = sizes[:, np.arange(len(matching)), matching]
        degree = int(np.take(_POWERS, factors.argmax(axis=0)).sum())
        return _Term(float(factors.max(axis=0).sum()) - degree * scale, degree)
