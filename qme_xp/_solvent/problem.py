"""The equation, and the change of units under which it is solved."""

import math
from typing import NamedTuple

from qme_backends import Array, Backend

from .._linalg import each, is_column, norm_inf, times


class Norms(NamedTuple):
    a: Array
    b: Array
    c: Array


class Equation(NamedTuple):
    """Coefficients of one batch shape and dtype, with their ∞-norms. B is dense; A and C may be columns."""

    A: Array
    B: Array
    C: Array
    norms: Norms

    @property
    def coefficients(self) -> tuple[Array, Array, Array]:
        return self.A, self.B, self.C

    def dual(self) -> "Equation":
        """C Y² + B Y + A = 0, whose roots are the reciprocals."""
        return Equation(self.C, self.B, self.A, Norms(self.norms.c, self.norms.b, self.norms.a))


def equation(be: Backend, A: Array, B: Array, C: Array) -> Equation:
    return Equation(A, B, C, Norms(norm_inf(be, A), norm_inf(be, B), norm_inf(be, C)))


def is_finite(eq: Equation) -> Array:
    a, b, c = eq.norms
    return (a < math.inf) & (b < math.inf) & (c < math.inf)


def linear_factor(be: Backend, eq: Equation, X: Array) -> Array:
    """W = A X + B. For a solvent X, A z² + B z + C = (A z + W)(z I − X)."""
    W = times(be, eq.A, X)
    W += eq.B
    return W


class Units(NamedTuple):
    """Powers of two, so that changing units is exact.

    With r = diag(rows), c = diag(columns) and γ = roots, the equation with the coefficients γ r A c, r B c and
    r C c / γ has the solvent c⁻¹ X c / γ.
    """

    rows: Array
    columns: Array
    roots: Array

    def dual(self) -> "Units":
        return self._replace(roots=1 / self.roots)

    def inverse(self) -> "Units":
        return Units(1 / self.rows, 1 / self.columns, 1 / self.roots)

    def coefficient(self, M: Array, power: int) -> Array:
        """A (power 1), B (0), or C or a residual (−1), in these units."""
        scaled = M * self._row_factors(power)
        scaled *= self.columns[..., None] if is_column(M) else self.columns[..., None, :]
        return scaled

    def coefficients(self, A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
        return self.coefficient(A, 1), self.coefficient(B, 0), self.coefficient(C, -1)

    def solvent(self, X: Array) -> Array:
        """X in these units."""
        scaled = X * (self.columns[..., None, :] / self.columns[..., None])
        scaled /= each(self.roots)
        return scaled

    def _row_factors(self, power: int) -> Array:
        rows = self.rows[..., None]
        if power == 0:
            return rows
        return rows * each(self.roots) if power > 0 else rows / each(self.roots)


class Problem(NamedTuple):
    """The caller's equation, and the same in well-scaled units."""

    given: Equation
    scaled: Equation
    units: Units | None = None  # None where the two equations are one
    guess: Array | None = None  # the caller's start, in scaled units
    slack: Array | None = None  # the column |(A + B + C) 1|, where the caller knows it better than B's diagonal does
    has_structure: Array | None = None  # whether each member has what was assumed, where that could not be read
    whole: tuple[Array, Array] | None = None  # A and C as they were passed, if only their diagonals were kept unread

    @classmethod
    def unscaled(cls, eq: Equation) -> "Problem":
        return cls(given=eq, scaled=eq)

    @property
    def as_passed(self) -> tuple[Array, Array, Array]:
        """The coefficients, even of a member that does not have the structure."""
        A, C = (self.given.A, self.given.C) if self.whole is None else self.whole
        return A, self.given.B, C

    def dual(self) -> "Problem":
        units = None if self.units is None else self.units.dual()
        whole = None if self.whole is None else self.whole[::-1]
        return Problem(self.given.dual(), self.scaled.dual(), units, has_structure=self.has_structure, whole=whole)

    def to_scaled(self, X: Array) -> Array:
        return X if self.units is None else self.units.solvent(X)

    def to_given(self, X: Array) -> Array:
        return X if self.units is None else self.units.inverse().solvent(X)
