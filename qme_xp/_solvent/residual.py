"""The residual A X² + B X + C: in working precision, in doubled precision, and as the paper's NRes."""

from itertools import chain
from typing import NamedTuple

from qme_backends import Array, Backend

from .._batch import TOLERABLE, Demand
from .._linalg import EPS, compensated_sum, dense, exact_terms, is_single, norm_inf, ratio, slicing, times, to_double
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


class ExactResidual(NamedTuple):
    """Each matrix is rounded only at the end."""

    R: Array
    W: Array  # A X + B
    roundoff: float  # the unit roundoff of the way there


def exact_residual(be: Backend, eq: Equation, X: Array, gain: float) -> ExactResidual:
    """`gain` is the least number of bits to gain, as a share of the dtype's own."""
    xp = be.xp
    if is_single(be, X) and be.device_info.has_double:
        wide = to_double(be, X)
        W = times(be, to_double(be, eq.A), wide) + to_double(be, eq.B)
        R = be.matmul(W, wide) + dense(be, to_double(be, eq.C))
        return ExactResidual(xp.astype(R, X.dtype), xp.astype(W, X.dtype), EPS)
    cuts = slicing(be, X, gain)
    W = compensated_sum(eq.B, exact_terms(be, eq.A, X, cuts))
    R = compensated_sum(dense(be, eq.C), exact_terms(be, W.high, X, cuts))
    return ExactResidual(R.high + (R.low + be.matmul(W.low, X)), W.high + W.low, cuts.roundoff)


class Narrow(NamedTuple):
    """The nonzero columns of A, C and X. In them the residual is A · leading · corner + B X + C."""

    A: Array
    C: Array
    X: Array
    leading: Array  # the rows of X that the columns of A meet
    corner: Array  # and those that its own columns meet


def narrowed(be: Backend, eq: Equation, X: Array, columns: Columns) -> Narrow:
    take = be.xp.take
    of_A = columns.of_A.on(be)
    of_X = columns.of_X.on(be)
    X = take(X, of_X, axis=-1)
    return Narrow(
        A=take(dense(be, eq.A), of_A, axis=-1),
        C=take(dense(be, eq.C), of_X, axis=-1),
        X=X,
        leading=take(X, of_A, axis=-2),
        corner=take(X, of_X, axis=-2),
    )


class NarrowResidual(NamedTuple):
    """The nonzero columns of two matrices, each rounded only at the end."""

    R: Array
    AX: Array
    roundoff: float


def narrow_residual(be: Backend, B: Array, narrow: Narrow, gain: float) -> NarrowResidual:
    A, C, X, leading, corner = narrow
    cuts = slicing(be, X, gain)
    terms = exact_terms(be, A, leading, cuts)
    AX = compensated_sum(next(terms), terms)
    R = compensated_sum(C, chain(exact_terms(be, B, X, cuts), exact_terms(be, AX.high, corner, cuts)))
    return NarrowResidual(R.high + (R.low + be.matmul(AX.low, corner)), AX.high, cuts.roundoff)
