"""The verdict on one problem from a Schur form of its pencil, on the host and in double precision.

The roots show the gap, or why there is none. They also give corrections where the gap is too narrow for doubling.
"""

import math

import numpy as np
import scipy.linalg

from qme_backends import HOST

from ..._batch import Demand, Status, succeeded
from ..._linalg import EPS, relative, spectral_radius
from ..companion import SchurForm, is_singular
from ..problem import Problem
from ..residual import Narrowing, residual_of
from .by_refinement import goal_of, judge_refined
from .gap import WIDE_RATIO, Gap, find_gap
from .refine import refine
from .schur_correction import corrector
from .verdict import Verdict, accepts

_TIED = 1e-3  # roots whose moduli are within this share of the n-th one's are on the boundary with it
# Times n / margin, these bound the angle by which a rounding turns the subspace.
_DATA_ANGLE = 4  # in the data's own eps
_FORM_ANGLE = 12 * EPS


def check_by_roots(demand: Demand, problem: Problem, form: SchurForm | None, earlier: Verdict) -> Verdict:
    """`problem` is from `pencil_problem`. If the demand allows no correction, the form judges the `earlier` X."""
    if form is None:
        if is_singular(*problem.scaled.coefficients):
            return earlier.refused(HOST, Status.BREAKDOWN)._replace(moduli=np.full(2, math.inf))
        return earlier._replace(moduli=np.full(2, math.nan))

    n = len(earlier.X)
    gap = find_gap(problem.scaled, form, demand.eps)
    roots = form.roots[np.argsort(np.abs(form.roots))]
    inner, outer = np.abs(roots[n - 1 : n + 1])
    if not inner < math.inf:
        verdict = earlier.refused(HOST, Status.BREAKDOWN)
    elif gap is None:
        verdict = earlier.refused(HOST, _cause_without_gap(demand, roots, earlier))
    else:
        verdict = _across(gap, demand, problem, form, earlier)
    assert problem.units is not None
    return verdict._replace(log_ratio=np.log(inner / outer), moduli=np.array([inner, outer]) * problem.units.roots)


def _cause_without_gap(demand: Demand, roots: np.ndarray, earlier: Verdict) -> Status:
    n = len(roots) // 2
    inner, outer = roots[n - 1 : n + 1]
    if abs(outer) > WIDE_RATIO * abs(inner):
        return Status.INACCURATE  # there may well be a gap, but rounding could have made it
    tied = roots[np.abs(np.abs(roots) - abs(inner)) <= _TIED * abs(inner)]
    # Rounding scatters a root of multiplicity up to four by this much.
    is_multiple = np.abs(tied - inner).max() <= demand.eps**0.25 * abs(inner)
    return Status.CRITICAL if is_multiple and earlier.status == Status.CRITICAL else Status.NO_GAP


def _across(gap: Gap, demand: Demand, problem: Problem, form: SchurForm, earlier: Verdict) -> Verdict:
    n = len(earlier.X)
    independence = scipy.linalg.svdvals(gap.form.Z[:n, :n], check_finite=False)[-1]
    is_dependent = independence < math.sqrt(demand.eps) / 4  # the solvent's norm then squares beyond 1 / eps
    # Whether an iteration strays to another solvent is a matter of rounding, unless the equation decouples.
    decouples = independence < EPS**2
    if earlier.status == Status.NOT_MINIMAL and (decouples or not demand.may_correct):
        failure = Status.NOT_MINIMAL
    else:
        failure = Status.NO_SOLVENT if is_dependent else Status.INACCURATE
    if is_dependent and independence < n * (_DATA_ANGLE * demand.eps + _FORM_ANGLE) / gap.margin:
        return earlier.refused(HOST, failure)

    X = problem.to_given(form.solvent()) if demand.may_correct else earlier.X.astype(form.Z.dtype)
    doubtful = earlier.refused(HOST, failure)._replace(X=X)
    # The Schur form's equation is singular at any other solvent, so its corrections begin at its own.
    correct = corrector(problem.scaled, gap.form)
    refined = refine(HOST, problem, gap.form.solvent(), np.True_, correct, goal_of(demand))
    found = judge_refined(HOST, demand, problem, doubtful, refined, Narrowing())
    if not succeeded(found.status):
        return earlier.refused(HOST, Status(int(found.status)))
    radius = gap.enclosing_radius
    if radius < math.inf and not spectral_radius(HOST, problem.to_scaled(found.X)) < radius:
        return earlier.refused(HOST, failure)
    return _in_callers_dtype(demand, problem, found, earlier)


def _in_callers_dtype(demand: Demand, problem: Problem, found: Verdict, earlier: Verdict) -> Verdict:
    """It is the rounded X that has to pass."""
    X = found.X.astype(earlier.X.dtype)
    if X.dtype == found.X.dtype:
        return found
    residual = residual_of(HOST, problem, problem.to_scaled(X.astype(found.X.dtype)))
    error = found.error + relative(HOST, X - found.X, found.X)
    if not accepts(demand, residual, error):
        return earlier.refused(HOST, Status.INACCURATE)
    return found._replace(X=X, residual=residual.given, error=error)
