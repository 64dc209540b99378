"""Judge a solvent that any solver gave."""

import math
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from .._accuracy.verifier import Demand, Verdict, provisional
from .._equation.matrix import dense, each, epsilon, plain, relative, scalars
from .._equation.problem import Equation, linear_factor, residual_of
from .._equation.results import Status, has
from .._equation.structure import survey
from . import memory
from .inputs import prepare, require_finite
from .ladder import climb
from .rungs import Outcome, Request

_RECOGNISABLE = 0.1  # an X with a larger error is not the minimal solvent in any useful sense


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
    operands = prepare({"A": A, "B": B, "C": C, "X": X}, matrices=2 * memory.SOLVE)
    be = operands.be
    with be.scope():
        given = {name: be.detach(operands.stacked(i, keep_column=name in "AC")) for i, name in enumerate("ABCX")}
        # In a batch, a member that is not finite gets NaN and leaves the others alone.
        require_finite(be, {} if operands.batch else given)
        eager, matrices = be.can_read(*given.values()), tuple(given.values())
        return _assess(be, True, matrices) if eager else be.run(_assess, False, matrices)


def _assess(be: Backend, eager: bool, matrices: tuple[Array, ...]) -> Assessment:
    xp, (A, B, C, X) = be.xp, matrices
    problem, structure = survey(be, "general", A, B, C)
    scaled, yes = problem.to_scaled(X), scalars(be, X, True, xp.bool)
    residual = residual_of(be, problem, scaled).given
    # X takes the place of the first rung.
    verdict = Verdict(X, provisional(be, problem, yes, ~yes, Status.NO_GAP), residual, yes)
    request = Request(precision="measured", assume="general", eager=eager, order=X.shape[-1], structure=structure)
    reference = climb(be, request, problem, None, Outcome(verdict, scalars(be, X, 0, xp.int32), None)).verdict
    error = xp.where(has(reference.status, Status.CONVERGED), relative(be, X - reference.X, reference.X), math.inf)
    error = xp.where(xp.isfinite(residual), error, math.nan)

    inner, outer = be.run(_radii, None, problem.scaled, scaled)
    if problem.units is not None:
        inner, outer = inner * problem.units.roots, outer * problem.units.roots
    minimal = (error <= Demand(epsilon(be, X)).promise) | ((error < _RECOGNISABLE) & (inner < outer))
    return Assessment(residual, plain(error), plain(inner), plain(outer), plain(minimal))


def _radii(be: Backend, _: None, eq: Equation, X: Array) -> tuple[Array, Array]:
    xp, both = be.xp, be.xp.stack([X, be.factor(linear_factor(be, eq, X))(dense(be, eq.A))])
    finite = xp.isfinite(be.norm_inf(both))
    radii = xp.where(finite, be.largest(xp.abs(be.eigvals(xp.where(each(finite), both, 0.0)))), math.nan)
    # A X + B is singular when one of the other roots is zero.
    return radii[0, ...], xp.where(finite[0, ...] & ~finite[1, ...], 0.0, 1 / radii[1, ...])
