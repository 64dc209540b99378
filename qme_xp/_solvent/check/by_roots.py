"""The verdict on one problem from a Schur form of its pencil, on the host and in double precision.

The roots show the gap, or why there is none. They also give corrections where the gap is too narrow for doubling.
"""

import math
from typing import NamedTuple

import numpy as np

from qme_backends import HOST

from ..._batch import Demand, Status, accepts, succeeded
from ..._linalg import EPS, relative
from ..companion import Balanced, SchurForm, is_singular
from ..proposal import Proposal
from ..residual import residual_of
from ..verdict import Verdict, refusal
from .dense import measure
from .gap import WIDE_RATIO, Gap, find_gap
from .schur_correction import corrector

_TIED = 1e-3  # roots whose moduli are within this share of the n-th one's are on the boundary with it
# Times n / margin, these bound how far a rounding turns the subspace.
_DATA_TURN = 4  # in the data's own eps
_FORM_TURN = 12 * EPS


class Judgement(NamedTuple):
    verdict: Verdict
    moduli: np.ndarray  # of the n-th and the next root, in the caller's units; NaN if they were not found


def judge_by_roots(demand: Demand, equation: Balanced, proposal: Proposal, earlier: Verdict) -> Judgement:
    """If the demand allows no correction, the proposal serves only as evidence on the `earlier` X."""
    form = proposal.evidence
    if not isinstance(form, SchurForm):
        if is_singular(*equation.scaled.coefficients):
            return Judgement(_refused(earlier, Status.BREAKDOWN), np.full(2, math.inf))
        return Judgement(earlier, np.full(2, math.nan))

    n = len(earlier.X)
    gap = find_gap(equation.scaled, form, demand.eps)
    roots = form.roots[np.argsort(np.abs(form.roots))]
    if not abs(roots[n - 1]) < math.inf:
        verdict = _refused(earlier, Status.BREAKDOWN)
    elif gap is None:
        verdict = _refused(earlier, _cause_without_gap(demand, roots, earlier))
    else:
        verdict = _across(gap, demand, equation, proposal, earlier)
    return Judgement(verdict, np.abs(roots[n - 1 : n + 1]) * equation.units.roots)


def _refused(earlier: Verdict, status: Status) -> Verdict:
    return refusal(HOST, earlier.X, np.int32(status), earlier.residual)


def _cause_without_gap(demand: Demand, roots: np.ndarray, earlier: Verdict) -> Status:
    n = len(roots) // 2
    inner, outer = roots[n - 1 : n + 1]
    if abs(outer) > WIDE_RATIO * abs(inner):
        return Status.INACCURATE  # there may well be a gap, but rounding could have made it
    tied = roots[np.abs(np.abs(roots) - abs(inner)) <= _TIED * abs(inner)]
    # Rounding scatters a root of multiplicity up to four by this much.
    is_multiple = np.abs(tied - inner).max() <= demand.eps**0.25 * abs(inner)
    return Status.CRITICAL if is_multiple and earlier.status == Status.CRITICAL else Status.NO_GAP


def _across(gap: Gap, demand: Demand, equation: Balanced, proposal: Proposal, earlier: Verdict) -> Verdict:
    n = len(earlier.X)
    independence = np.linalg.svd(gap.form.Z[:n, :n], compute_uv=False)[-1]
    is_dependent = independence < math.sqrt(demand.eps) / 4  # the solvent's norm then squares beyond 1 / eps
    # Whether an iteration strays to another solvent is a matter of rounding, unless the equation decouples.
    decouples = independence < EPS**2
    if earlier.status == Status.NOT_MINIMAL and (decouples or not demand.may_correct):
        failure = Status.NOT_MINIMAL
    else:
        failure = Status.NO_SOLVENT if is_dependent else Status.INACCURATE
    if is_dependent and independence < n * (_DATA_TURN * demand.eps + _FORM_TURN) / gap.margin:
        return _refused(earlier, failure)

    problem = equation.problem
    X = problem.to_given(proposal.X) if demand.may_correct else earlier.X.astype(proposal.X.dtype)
    doubtful = _refused(earlier, failure)._replace(X=X, needs_measuring=np.True_)
    # The Schur form's equation is singular at any other solvent, so its corrections begin at its own.
    found = measure(HOST, demand, problem, doubtful, gap.form.solvent(), corrector(equation.scaled, gap.form))
    if not (succeeded(found.status) or found.needs_signs):
        return _refused(earlier, Status(found.status))
    if gap.fence < math.inf and not _spectral_radius(problem.to_scaled(found.X)) < gap.fence:
        return _refused(earlier, failure)
    return _in_callers_dtype(demand, equation, found, earlier)


def _in_callers_dtype(demand: Demand, equation: Balanced, found: Verdict, earlier: Verdict) -> Verdict:
    """It is the rounded X that has to pass."""
    X = found.X.astype(earlier.X.dtype)
    if X.dtype == found.X.dtype:
        return found
    problem = equation.problem
    residual = residual_of(HOST, problem, problem.to_scaled(X.astype(found.X.dtype)))
    error = found.error + relative(HOST, X - found.X, found.X)
    if not accepts(demand, residual, error):
        return _refused(earlier, Status.INACCURATE)
    return found._replace(X=X, residual=residual.given, error=error)


def _spectral_radius(X: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(X)).max())
