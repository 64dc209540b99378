"""The two precisions that promise more than the default: "extra" and "entrywise"."""

from collections.abc import Iterator

import numpy as np

import qme_xp

from ..solvent import fields, m_matrices
from ..solvent.planted import Case
from .judge import judge_error, judge_refusal, judge_unsolvable, qz_solves
from .problems import GROUP, draw
from .results import Result, Section

# "Right to its last digit": X and the reference are each rounded once, which leaves room for one more rounding.
_EXTRA_ROUNDINGS = 2
# The manual's 1e-12 for each entry in double precision, in units of eps so that it serves single precision too.
_ENTRYWISE_ROUNDINGS = 1e-12 / np.finfo(float).eps

_ORDERS = (2, 3, 4)  # the answers come from mpmath


def _to_the_last_digit(case: Case) -> Case:
    """Closed forms and Newton's method in long double may be some digits short where the gap is narrow."""
    if case.solvent is None or case.kind in fields.EXACT:
        return case
    return case._replace(solvent=fields.by_mpmath(*case.natural))


def _extra(seed: int) -> Iterator[Result]:
    dtype, cases = draw(seed, _ORDERS)
    bound = _EXTRA_ROUNDINGS * np.finfo(dtype).eps
    for case in map(_to_the_last_digit, cases):
        solution = qme_xp.solve(*case.coefficients, precision="extra", throw=False)
        if case.solvent is None:
            finding = judge_unsolvable(bool(solution.success))
        elif solution.success:
            finding = judge_error(case.callers_error(solution.X), bound)._replace(scipy_solves=qz_solves(case, bound))
        else:
            finding = judge_refusal(case, bound)
        yield Result(seed, case.kind, dtype, len(solution.X), "precision=extra", finding)


def worst_entry(X: np.ndarray, expected: np.ndarray) -> float:
    """The largest relative error of an entry. Zeros must be exact, and nothing is promised of subnormal numbers."""
    if np.any(X[expected == 0] != 0):
        return np.inf
    normal = np.abs(expected) >= np.finfo(X.dtype).tiny
    return float(np.abs(X[normal] / expected[normal] - 1).max())


def _entrywise(seed: int) -> Iterator[Result]:
    rng = np.random.default_rng(seed)
    kind = str(rng.choice(m_matrices.KINDS))
    dtype = str(rng.choice(m_matrices.DTYPES))
    n = int(rng.choice((*_ORDERS, 5)))
    case = m_matrices.case(seed, kind, n, dtype)
    solution = qme_xp.solve(*case.coefficients, precision="entrywise", throw=False)
    if solution.success:
        finding = judge_error(worst_entry(solution.X, case.solvent), _ENTRYWISE_ROUNDINGS * np.finfo(dtype).eps)
        finding = finding._replace(scipy_solves=qz_solves(case))
    else:
        finding = judge_refusal(case)
    yield Result(seed, kind, dtype, n, "precision=entrywise", finding)


EXTRA = Section(name="extra", run=_extra, seeds=range(40_000, 40_250), problems_per_seed=GROUP)
ENTRYWISE = Section(name="entrywise", run=_entrywise, seeds=range(45_000, 45_400))
