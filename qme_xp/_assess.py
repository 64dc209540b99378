"""Judge a solvent that any solver gave."""

import math
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from ._driver import Control
from ._equation import equation, measure
from ._inputs import prepare, require_finite
from ._matrix import each, epsilon, plain, ratio
from ._pipeline import Plan, solve_planned
from ._radius import radii
from ._refine import exact_correction
from ._scaling import equilibrate

_LINEAR = 0.01  # relative errors up to this are measured by one Newton correction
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
        Whether `inner_radius` is below `outer_radius`, and X has at least one correct digit.
    """

    residual: Array
    error: Array
    inner_radius: Array
    outer_radius: Array
    minimal: Array


def assess(A: Any, B: Any, C: Any, X: Any) -> Assessment:
    """Measure the error of X as the minimal solvent of ``A X² + B X + C = 0``, and find the gap in the roots.

    A small residual does not make an accurate solvent. The error here is a Newton correction, computed from a
    residual of doubled precision; an X too far off for that is compared with a fresh solve.

    Examples
    --------
    >>> report = assess(1, -0.8, 0, 0)
    >>> bool(report.minimal), round(float(report.outer_radius), 12)
    (True, 0.8)
    """
    operands = prepare({"A": A, "B": B, "C": C, "X": X}, refines=True)
    be = operands.be
    with be.scope():
        given = {name: operands.stacked(i, keep_column=name in "AC") for i, name in enumerate("ABCX")}
        # In a batch, a member that is not finite gets NaN and leaves the others alone.
        require_finite(be, {} if operands.batch else given)
        return be.run(_assess, None, tuple(given.values()))


def _assess(be: Backend, _: None, matrices: tuple[Array, ...]) -> Assessment:
    xp, coefficients, X = be.xp, matrices[:3], matrices[3]
    problem = equilibrate(be, equation(be, *coefficients))
    scaled = problem.to_scaled(X)
    D, separated, _ratio = exact_correction(be, problem.scaled, scaled)
    D = problem.to_given(D)
    error = _relative(be, D, X + D)

    def compare(coefficients: Any, X: Array) -> Array:
        reference = solve_planned(be, Plan("auto", Control(), "extra", dual=False), coefficients, None)
        return xp.where(reference.success, _relative(be, X - reference.X, reference.X), math.inf)

    error = be.repair(~(error < _LINEAR), compare, (coefficients, X), error)
    inner, outer = radii(be, problem.scaled, scaled, round(-math.log2(epsilon(be, X))))
    if problem.units is not None:
        inner, outer = inner * problem.units.roots, outer * problem.units.roots
    residual = measure(be, problem, scaled).given
    return Assessment(residual, plain(error), inner, plain(outer), separated & (error < _RECOGNISABLE))


def _relative(be: Backend, D: Array, X: Array) -> Array:
    size = each(be.power_of_two(be.norm_inf(X)))  # keeps the squares in range
    return ratio(be, be.norm(D / size), be.norm(X / size))
