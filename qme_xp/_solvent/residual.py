"""The residual A X² + B X + C: in working precision, in doubled precision, and as the paper's NRes."""

from itertools import chain
from typing import NamedTuple

from qme_backends import Array, Backend

from .. import _crossovers as crossovers
from .._batch import TOLERABLE, Demand
from .._linalg import (
    EPS,
    Slicing,
    compensated_sum,
    dense,
    epsilon,
    exact_terms,
    exact_terms_in_turn,
    is_single,
    norm_inf,
    ratio,
    times,
    to_double,
)
from .problem import Equation, Norms, Problem, linear_factor
from .structure import Columns

_SCALED_TOL = 100  # times tol, for the residual in scaled units. It matters only where bad units blind the other


def residual_matrix(be: Backend, eq: Equation, X: Array) -> Array:
    R = be.matmul(linear_factor(be, eq, X), X)
    R += dense(be, eq.C)
    return R


def size_of_terms(norms: Norms, x: Array) -> Array:
    """A bound on the norm of |A| |X| |X| + |B| |X| + |C|, for an X of norm x."""
    return x * (norms.a * x + norms.b) + norms.c


def normalised(be: Backend, eq: Equation, X: Array, R: Array) -> Array:
    """NRes, given the residual R of X."""
    return ratio(be, norm_inf(be, R), size_of_terms(eq.norms, norm_inf(be, X)))


class Residual(NamedTuple):
    """NRes in the caller's units, and in the scaled ones, where small rows and columns cannot hide."""

    given: Array
    scaled: Array

    def meets(self, tol: float) -> Array:
        """The paper's stopping rule."""
        return (self.given < tol) & (self.scaled < _SCALED_TOL * tol)

    def is_small(self, demand: Demand, noise: float = TOLERABLE) -> Array:
        """Whether X solves the equation. That does not make it accurate, or minimal."""
        if demand.tol is not None:
            return self.meets(demand.tol)
        return (self.given < noise * demand.eps) & (self.scaled < noise * demand.eps)


def residual_of(be: Backend, problem: Problem, X: Array) -> Residual:
    """NRes of an X in scaled units."""
    R = residual_matrix(be, problem.scaled, X)
    return in_both_units(be, problem, problem.to_given(X), R, normalised(be, problem.scaled, X, R))


def in_both_units(be: Backend, problem: Problem, given_X: Array, R: Array, scaled: Array) -> Residual:
    """From X in the caller's units, and its residual R and NRes in the scaled ones."""
    if problem.units is None:
        return Residual(scaled, scaled)
    given_R = problem.units.inverse().coefficient(R, -1)
    return Residual(normalised(be, problem.given, given_X, given_R), scaled)


def residual_times(be: Backend, eq: Equation, X: Array, V: Array) -> Array:
    """R V for a few columns V, without forming R."""
    XV = be.matmul(X, V)
    return times(be, eq.A, be.matmul(X, XV)) + be.matmul(eq.B, XV) + times(be, eq.C, V)


class Narrowing(NamedTuple):
    """To the nonzero columns of A, and to those of C and X, where they are few. Otherwise it changes nothing."""

    columns: Columns | None = None

    def columns_of_A(self, be: Backend, A: Array) -> Array:
        return A if self.columns is None else be.xp.take(dense(be, A), self.columns.of_A.on(be), axis=-1)

    def columns_of_X(self, be: Backend, M: Array) -> Array:
        M = dense(be, M)
        return M if self.columns is None else be.xp.take(M, self.columns.of_X.on(be), axis=-1)

    def rows_for_A(self, be: Backend, M: Array) -> Array:
        """Those that the columns of A meet."""
        return M if self.columns is None else be.xp.take(M, self.columns.of_A.on(be), axis=-2)

    def rows_for_X(self, be: Backend, M: Array) -> Array:
        return M if self.columns is None else be.xp.take(M, self.columns.of_X.on(be), axis=-2)

    def spread(self, be: Backend, M: Array, elsewhere: Array | None = None) -> Array:
        """The square matrix that has M in the columns of X, and zeros or those of `elsewhere` in the others."""
        if self.columns is None:
            return M
        of_X = self.columns.of_X
        whole = of_X.spread(be, M)
        return whole if elsewhere is None else be.xp.where(of_X.flags(be, M.shape[-2]), whole, elsewhere)


class ExactResidual(NamedTuple):
    R: Array  # in the columns of X
    W: Array  # A X + B
    roundoff: float  # the unit roundoff of the way there


def exact_residual(be: Backend, eq: Equation, X: Array, cuts: Slicing, on: Narrowing) -> ExactResidual:
    """To the precision of the `cuts`, and rounded only at the end."""
    xp = be.xp
    A = on.columns_of_A(be, eq.A)
    X = on.columns_of_X(be, X)
    if cuts.roundoff >= epsilon(be, X):
        W = on.spread(be, sum(exact_terms(be, A, on.rows_for_A(be, X), cuts), on.columns_of_X(be, eq.B)), eq.B)
        return ExactResidual(sum(exact_terms(be, W, X, cuts), on.columns_of_X(be, eq.C)), W, cuts.roundoff)

    if is_single(be, X) and be.device_info.has_double:
        wide = to_double(be, X)
        W = on.spread(be, times(be, to_double(be, A), on.rows_for_A(be, wide)))
        W += eq.B
        R = be.matmul(W, wide)
        del wide
        R += on.columns_of_X(be, eq.C)
        return ExactResidual(xp.astype(R, X.dtype), xp.astype(W, X.dtype), EPS)

    terms_of = exact_terms_in_turn if X.shape[-1] >= crossovers.TERMS_IN_TURN_MIN_ORDER else exact_terms
    W, low = compensated_sum(on.columns_of_X(be, eq.B), terms_of(be, A, on.rows_for_A(be, X), cuts))
    W = on.spread(be, W, eq.B)
    terms = chain(iter([be.matmul(low, on.rows_for_X(be, X))]), terms_of(be, W, X, cuts))
    del low  # the sum that follows sets the peak
    R, low = compensated_sum(on.columns_of_X(be, eq.C), terms)
    return ExactResidual(R + low, W, cuts.roundoff)
