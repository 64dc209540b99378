"""Judge a solvent that any solver gave."""

import math
from typing import Any, NamedTuple

from qme_backends import Array, Backend, result_class

from .._batch import Call, Chunk, Demand, public, succeeded
from .._linalg import compiled, dense, epsilon, relative, spectral_radius, unboxed
from .._solvent import Equation, Guess, Options, Strategy, linear_factor, plan, residual_of, set_up, solve_dense

_RECOGNISABLE = 0.1  # an X with a larger error is not the minimal solvent in any useful sense
_MATRICES = 29  # those of a solve that refines, X in its units, and the distance from the solvent


@result_class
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
        Whether X approximates the minimal solvent rather than another. Its error is within what `solve` promises,
        or else X has a correct digit and `inner_radius` is below `outer_radius`.
    """

    residual: Array
    error: Array
    inner_radius: Array
    outer_radius: Array
    minimal: Array


@public
def assess(A: Any, B: Any, C: Any, X: Any) -> Assessment:
    """Measure the error of X as the minimal solvent of ``A X² + B X + C = 0``, and find the gap in the roots.

    A small residual does not make an accurate solvent. The error here is the one by which `solve` judges its own
    results: the distance to the solvent that Newton's corrections lead to, or else to a fresh solve.

    Parameters
    ----------
    A, B, C : scalar, (n,) or (..., n, n)
        The coefficients, as for `solve`.
    X : scalar, (n,) or (..., n, n)
        The answer to be judged, from any solver.

    Returns
    -------
    Assessment
        It has no derivative.

    Examples
    --------
    >>> report = assess(1, -0.8, 0, 0)
    >>> bool(report.minimal), round(float(report.outer_radius), 12)
    (True, 0.8)
    """
    call = Call.of("assess", {"A": A, "B": B, "C": C, "X": X})
    be = call.be
    # In a batch, a member that is not finite gets NaN and leaves the others alone.
    if call.batch == ():
        call.require_readable()

    def assess_chunk(chunk: Chunk) -> Assessment:
        return _assess(be, *map(be.detach, call.matrices(chunk, may_be_diagonal=("A", "C"))))

    return call.run(assess_chunk, matrices=_MATRICES, results=0)


def _assess(be: Backend, A: Array, B: Array, C: Array, X: Array) -> Assessment:
    """The reference is the minimal solvent to as many digits as can be had: by corrections from X, or else afresh."""
    xp = be.xp
    task, problem = set_up(be, Options(assume="general"), A, B, C, guess=X)
    task = task._replace(demand=task.demand._replace(seeks_last_digit=True))
    reference = solve_dense(be, task, problem, [Strategy("guess", Guess()), *plan(task)]).X

    scaled = problem.guess
    residual = residual_of(be, problem, scaled).given
    error = xp.where(succeeded(reference.status), relative(be, X - reference.X, reference.X), math.inf)
    error = xp.where(xp.isfinite(residual), error, math.nan)

    inner, outer = _radii(be, problem.scaled, scaled)
    if problem.units is not None:
        inner = inner * problem.units.roots
        outer = outer * problem.units.roots
    keeps_promise = error <= Demand(epsilon(be, X)).promise
    is_minimal = keeps_promise | ((error < _RECOGNISABLE) & (inner < outer))
    return Assessment(residual, unboxed(error), unboxed(inner), unboxed(outer), unboxed(is_minimal))


@compiled
def _radii(be: Backend, eq: Equation, X: Array) -> tuple[Array, Array]:
    """The other roots are the reciprocals of the eigenvalues of −(A X + B)⁻¹ A."""
    P = be.factor(linear_factor(be, eq, X))(dense(be, eq.A))
    inner = spectral_radius(be, X)
    of_P = spectral_radius(be, P)
    # A X + B is singular when one of the other roots is zero.
    is_zero = be.xp.isfinite(inner) & be.xp.isnan(of_P)
    return inner, be.xp.where(is_zero, 0.0, 1 / of_P)
