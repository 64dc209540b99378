"""`dual=True`: both X and Y are checked."""

import warnings
from collections.abc import Iterator

import numpy as np

import qme_xp

from ..solvent import fields
from ..solvent.planted import Case, polished
from .judge import by_qz, judge, judge_refusal
from .problems import GROUP, draw
from .results import Finding, Outcome, Result, Section, describe

_VARIANTS = ({}, {}, {"tol": 1e-6}, {"precision": "mixed"}, {"assume": "general"})
_ORDERS = (2, 3, 4)  # many answers come from mpmath


def dual_of(case: Case) -> Case | None:
    """C Y² + B Y + A = 0 with its minimal solvent, or None where that is not known.

    QZ gives a start in double precision. Newton's method must then converge in long double, to a Y with a gap. The
    fields' problems can be too ill-conditioned even for that, so their digits come from mpmath.
    """
    natural = case.natural[::-1]
    start = by_qz(*(M.astype(np.result_type(M, float)) for M in natural))
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            Y = polished(*natural, start)
            if Y is not None and case.kind in fields.KINDS:
                Y = fields.by_mpmath(*natural)
        except (ValueError, ArithmeticError):  # the start is not finite, or a matrix is singular
            return None
    if Y is None:
        return None
    return Case(case.kind, case.coefficients[::-1], Y, 1 / case.units.T, natural)


def judge_both(case: Case, solution: qme_xp.Solution, tol: float | None = None) -> Finding:
    success = bool(solution.success)
    of_X = judge(case, solution.X, success, tol)
    if not (of_X.outcome is Outcome.RIGHT or of_X.is_needless_refusal):
        return of_X
    dual = dual_of(case)
    if dual is None:
        # There may be no Y, so a refusal may be right.
        return of_X if success else Finding(Outcome.REFUSED)
    if not success:
        return of_X if of_X.outcome is Outcome.NEARLY_NO_GAP else judge_refusal(dual)
    of_Y = judge(dual, solution.Y, success, tol)
    return of_X if of_Y.error <= of_X.error else of_Y


def _run(seed: int) -> Iterator[Result]:
    options = {"dual": True, **_VARIANTS[seed % len(_VARIANTS)]}
    dtype, cases = draw(seed, _ORDERS)
    for case in cases:
        solution = qme_xp.solve(*case.coefficients, throw=False, **options)
        finding = judge_both(case, solution, options.get("tol"))
        yield Result(seed, case.kind, dtype, len(solution.X), describe(options), finding)


DUAL = Section(name="dual", run=_run, seeds=range(35_000, 35_400), problems_per_seed=GROUP)
