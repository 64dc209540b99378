"""The equation, its residual, and the change of units under which it is solved."""

import math
from typing import NamedTuple

from qme_backends import Array, Backend

from .matrix import dense, each, is_column, ratio, times


class Equation(NamedTuple):
    """Coefficients of one batch shape and dtype, with their ∞-norms. B is dense; A and C may be columns."""

    A: Array
    B: Array
    C: Array
    norms: tuple[Array, Array, Array]

    def dual(self) -> "Equation":
        return Equation(self.C, self.B, self.A, self.norms[::-1])


def equation(be: Backend, A: Array, B: Array, C: Array) -> Equation:
    return Equation(A, B, C, (be.norm_inf(A), be.norm_inf(B), be.norm_inf(C)))


def is_finite(be: Backend, eq: Equation) -> Array:
    a, b, c = eq.norms
    return (a < math.inf) & (b < math.inf) & (c < math.inf)


def linear_factor(be: Backend, eq: Equation, X: Array) -> Array:
    """W = A X + B. For a solvent X, A z² + B z + C = (A z + W)(z I − X)."""
    W = times(be, eq.A, X)
    W += eq.B
    return W


def residual(be: Backend, eq: Equation, X: Array) -> Array:
    R = be.matmul(linear_factor(be, eq, X), X)
    R += dense(be, eq.C)
    return R


def normalised(be: Backend, eq: Equation, X: Array, R: Array) -> Array:
    """NRes, given the residual R of X."""
    (a, b, c), x = eq.norms, be.norm_inf(X)
    return ratio(be, be.norm_inf(R), x * (a * x + b) + c)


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

    def coefficient(self, M: Array, power: int) -> Array:
        """A (power 1), B (0), or C or a residual (−1), in these units."""
        scaled = M * self._row_factors(power)
        scaled *= self.columns[..., None] if is_column(M) else self.columns[..., None, :]
        return scaled

    def inverse(self) -> "Units":
        return Units(*(1 / part for part in self))

    def solvent(self, X: Array) -> Array:
        """X in these units."""
        scaled = X * (self.columns[..., None, :] / self.columns[..., None])
        scaled /= each(self.roots)
        return scaled

    def _row_factors(self, power: int) -> Array:
        rows, roots = self.rows[..., None], each(self.roots)
        return rows if power == 0 else rows * roots if power > 0 else rows / roots


class Problem(NamedTuple):
    """The caller's equation, and the same in well-scaled units. `units` is None where the two are one."""

    given: Equation
    scaled: Equation
    units: Units | None

    def dual(self) -> "Problem":
        return Problem(self.given.dual(), self.scaled.dual(), self.units and self.units.dual())

    @classmethod
    def unscaled(cls, eq: Equation) -> "Problem":
        return cls(eq, eq, None)

    def to_scaled(self, X: Array) -> Array:
        return X if self.units is None else self.units.solvent(X)

    def to_given(self, X: Array) -> Array:
        return X if self.units is None else self.units.inverse().solvent(X)


class Residual(NamedTuple):
    """NRes in the caller's units, and in the scaled ones, where small rows and columns cannot hide."""

    given: Array
    scaled: Array

    def below(self, limit: float) -> Array:
        return self.given < limit if self.given is self.scaled else (self.given < limit) & (self.scaled < limit)

    def meets(self, tol: float) -> Array:
        """The paper's rule. Its second part matters only where bad scaling makes the first one blind."""
        return (self.given < tol) & (self.scaled < 100 * tol)


def residual_of(be: Backend, problem: Problem, X: Array, R: Array = None, scaled: Array = None) -> Residual:
    """NRes of X. X is in scaled units, and so are its residual R and its NRes, if those are at hand."""
    R = residual(be, problem.scaled, X) if R is None else R
    scaled = normalised(be, problem.scaled, X, R) if scaled is None else scaled
    if problem.units is None:
        return Residual(scaled, scaled)
    back = problem.units.inverse()
    return Residual(normalised(be, problem.given, back.solvent(X), back.coefficient(R, -1)), scaled)
