"""Judge a solvent that any solver gave."""

import math
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from .._batch import Demand, Footprint, Piece, checked, succeeded
from .._linalg import dense, each, epsilon, relative, unboxed
from .._solvent import Equation, Options, linear_factor, nearest_solvent, residual_of, survey, working_set

_RECOGNISABLE = 0.1  # an X with a larger error is not the minimal solvent in any useful sense
_OWN_MATRICES = 2  # X in the units of the solve, and its distance from the solvent


class Assessment(NamedTuple):
    """How good an X is. Each field has the batch shape.

    Attributes
    ----------
    residual : array
        The normalised residual, as in `Solution`.
    error : array
        The estimated distance from X to the minimal solvent, relative, in the Frobenius norm. It is infinite
        if the equation has no minimal solvent.
    inner_radius : array
        The spectral radius of X.
    outer_radius : array
        The smallest modulus among the n roots that X leaves out.
    minimal : boolean array
        Whether X stands for the minimal solvent: its error is within what `solve` promises, or else X has a correct
        digit and `inner_radius` is below `outer_radius`.
    """

    residual: Array
    error: Array
    inner_radius: Array
    outer_radius: Array
    minimal: Array


def assess(A: Any, B: Any, C: Any, X: Any) -> Assessment:
    """Measure the error of X as the minimal solvent of ``A X² + B X + C = 0``, and find the gap in the roots.

    A small residual does not make an accurate solvent. The error here is the one by which `solve` judges its own
    results: the distance to the solvent that Newton's corrections lead to, or else to a fresh solve.

    Examples
    --------
    >>> report = assess(1, -0.8, 0, 0)
    >>> bool(report.minimal), round(float(report.outer_radius), 12)
    (True, 0.8)
    """
    stacks = checked({"A": A, "B": B, "C": C, "X": X})
    be = stacks.be

    def assess_piece(piece: Piece) -> Assessment:
        operands = stacks.operands(piece)
        given = [be.detach(operands.stacked(i, keep_column=name in "AC")) for i, name in enumerate("ABCX")]
        if be.can_read(*given):
            return _assess(be, None, *given)
        return be.run(_assess, None, *given)

    with be.scope(), be.threads_for(stacks.order):
        # In a batch, a member that is not finite gets NaN and leaves the others alone.
        if stacks.batch == ():
            stacks.require_readable()
        return stacks.in_pieces("assess", _footprint(stacks.order), assess_piece)


def _footprint(n: int) -> Footprint:
    of_solve = working_set(Options(), n).plus(_OWN_MATRICES)
    return of_solve._replace(usual=of_solve.worst, results=len(Assessment._fields) / n**2)  # it always measures


def _assess(be: Backend, static: None, A: Array, B: Array, C: Array, X: Array) -> Assessment:
    xp = be.xp
    problem, structure, _ = survey(be, "general", A, B, C)
    scaled = problem.to_scaled(X)
    residual = residual_of(be, problem, scaled).given
    reference = nearest_solvent(be, problem._replace(guess=scaled), structure)
    error = xp.where(succeeded(reference.status), relative(be, X - reference.X, reference.X), math.inf)
    error = xp.where(xp.isfinite(residual), error, math.nan)

    inner, outer = be.run(_radii, None, problem.scaled, scaled)
    if problem.units is not None:
        inner = inner * problem.units.roots
        outer = outer * problem.units.roots
    keeps_promise = error <= Demand(epsilon(be, X)).promise
    is_minimal = keeps_promise | ((error < _RECOGNISABLE) & (inner < outer))
    return Assessment(residual, unboxed(error), unboxed(inner), unboxed(outer), unboxed(is_minimal))


def _radii(be: Backend, static: None, eq: Equation, X: Array) -> tuple[Array, Array]:
    """The other roots are the reciprocals of the eigenvalues of −(A X + B)⁻¹ A."""
    P = be.factor(linear_factor(be, eq, X))(dense(be, eq.A))
    inner = _spectral_radius(be, X)
    of_P = _spectral_radius(be, P)
    # A X + B is singular when one of the other roots is zero.
    is_zero = be.xp.isfinite(inner) & be.xp.isnan(of_P)
    return inner, be.xp.where(is_zero, 0.0, 1 / of_P)


def _spectral_radius(be: Backend, M: Array) -> Array:
    """NaN for a member that is not finite."""
    xp = be.xp
    is_finite = xp.isfinite(be.norm_inf(M))
    eigenvalues = be.eigvals(xp.where(each(is_finite), M, 0.0))
    return xp.where(is_finite, be.largest(xp.abs(eigenvalues)), math.nan)
