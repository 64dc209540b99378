"""Set an answer or a refusal against what is known of the problem."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..reference import qz
from ..solvent.planted import Case
from .gap import is_within_rounding_of_no_gap
from .results import Finding, Outcome


def promise(dtype: DTypeLike, tol: float | None = None) -> float:
    """The relative error that the manual allows a success."""
    eps = float(np.finfo(dtype).eps)
    return min(0.5, 4 * math.sqrt(eps if tol is None else max(eps, tol)))


def judge(case: Case, X: np.ndarray, success: bool, tol: float | None = None) -> Finding:
    """By the promise, which holds in the caller's units. Without a `tol`, it must hold in natural units too."""
    bound = promise(case.coefficients[0].dtype, tol)
    if case.solvent is None:
        return judge_unsolvable(success)
    if not success:
        return judge_refusal(case)
    error = case.callers_error(X) if tol is not None else max(case.callers_error(X), case.error(X))
    return judge_error(error, bound)._replace(scipy_solves=qz_solves(case))


def judge_unsolvable(success: bool) -> Finding:
    return Finding(Outcome.WRONG if success else Outcome.RIGHTLY_REFUSED)


def judge_error(error: float, bound: float) -> Finding:
    """A success. An error of NaN is a wrong one."""
    return Finding(Outcome.RIGHT if error <= bound else Outcome.WRONG, error)


def judge_array(found: np.ndarray, expected: np.ndarray, by_scipy: Callable[[], np.ndarray]) -> Finding:
    """An answer that is NaN if it was refused, and is held to the promise in norm. So is SciPy's."""
    bound = promise(found.dtype)
    scipy_solves = bool(error_in_norm(or_nan(by_scipy), expected) <= bound)
    if np.isnan(found).all():
        return Finding(Outcome.REFUSED, scipy_solves=scipy_solves)
    return judge_error(error_in_norm(found, expected), bound)._replace(scipy_solves=scipy_solves)


def error_in_norm(found: np.ndarray, expected: np.ndarray) -> float:
    size = np.abs(expected).max()  # the squares may be out of range
    with np.errstate(all="ignore"):
        return float(np.linalg.norm((found - expected) / size) / np.linalg.norm(expected / size))


def or_nan(by_scipy: Callable[[], Any]) -> Any:
    """What a plain SciPy route gives, or NaN where it breaks down."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return by_scipy()
        except ValueError:
            return math.nan


def judge_refusal(case: Case, bound: float | None = None) -> Finding:
    """The refusal of a problem that has a solvent."""
    if not qz_solves(case, bound):
        return Finding(Outcome.REFUSED)
    outcome = Outcome.NEARLY_NO_GAP if is_within_rounding_of_no_gap(*case.natural) else Outcome.REFUSED
    return Finding(outcome, scipy_solves=True)


def qz_solves(case: Case, bound: float | None = None) -> bool:
    """By default QZ is held to the promise without a `tol`."""
    if bound is None:
        bound = promise(case.coefficients[0].dtype)
    with np.errstate(all="ignore"):
        return bool(case.error(by_qz(*case.coefficients)) <= bound)


def by_qz(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
    """What SciPy's plain ordered QZ gives, or NaN where it breaks down."""
    return or_nan(lambda: qz(A, B, C)) + np.zeros_like(B)
