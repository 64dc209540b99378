"""All 2n eigenpairs of one problem on the host."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg

from qme_backends import HOST

from .._accuracy.eigenpairs import backward_errors, weights_of
from .._equation import companion as pencil
from .._linalg.dtypes import EPS
from .._linalg.staircase import Pairs, deflated_pairs
from .._methods.loop import Control
from .door import solve_equation
from .options import Options

_SOLVENT_ORDER = 40  # from here on, two solvents and their eigenvalues are quicker than those of the companion
_RESCALINGS = 6


def eigenpairs(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> Pairs | None:
    """Those of one problem, in double precision and ascending; None if it is singular."""
    problem, n = pencil.balanced(A, B, C), len(B)
    if pencil.is_singular(*problem.scaled[:3]):
        return None
    given, limit = problem.given[:3], (n + 2) * EPS
    norms = [float(np.linalg.norm(M, 2)) for M in given]

    def judged(pairs: Pairs, units: Any) -> tuple[Pairs, np.ndarray]:
        order = np.argsort(np.abs(pairs.values), kind="stable")
        values = np.where(np.isinf(pairs.values), np.inf, pairs.values * units.roots)[order]
        # A linearisation gives each vector twice.
        halves = [
            _unit(half[:, order] * units.columns[:, None]) for half in np.split(pairs.vectors, len(pairs.vectors) // n)
        ]
        errors = [backward_errors(given, norms, values, half) for half in halves]
        return Pairs(values, np.where(errors[0] <= errors[-1], halves[0], halves[-1])), np.minimum(
            errors[0], errors[-1]
        )

    for pairs in _quick_routes(*problem.scaled[:3]):
        best, errors = judged(pairs, problem.units)
        if errors.max() <= limit:
            return best

    # QZ is backward stable for the roots of modulus about one, so those that miss get a scaling of their own.
    best, errors = judged(deflated_pairs(*pencil.companion(*problem.scaled[:3])), problem.units)
    tried = np.zeros(2 * n, bool)
    for _ in range(_RESCALINGS):
        if not (missed := (errors > limit) & ~tried).any():
            break
        worst = int(np.argmax(np.where(missed, errors, 0)))
        radius = abs(best.values[worst])
        tried |= (np.abs(best.values) <= 2 * radius) & (np.abs(best.values) >= radius / 2)
        if 0 < radius < math.inf:
            other = pencil.balanced(A, B, C, radius=radius)
            best, errors = _merged(
                best, errors, *judged(deflated_pairs(*pencil.companion(*other.scaled[:3])), other.units)
            )
    for k in np.flatnonzero(errors > limit):
        best.vectors[:, k] = _null_vector(given, best.values[k])
    return best


def _quick_routes(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> Iterator[Pairs]:
    """Routes that need no QZ. They cannot tell a zero or infinite root from its rounding, so A and C must have none."""
    n = len(B)
    if not max(np.linalg.cond(A), np.linalg.cond(C)) < 1e8:
        return
    if n >= _SOLVENT_ORDER:
        options = Options(dual=True, control=Control(max_iter=16), may_use_host=False)
        X, Y, _, success, *_ = solve_equation(HOST, options, A, B, C).solution
        if success:
            (small, first), (reciprocals, second) = scipy.linalg.eig(X), scipy.linalg.eig(Y)
            yield Pairs(np.r_[small, 1 / reciprocals], np.c_[first, second])
    solve = HOST.factor(A)
    yield Pairs(*scipy.linalg.eig(pencil.companion(A, solve(B), solve(C))[0]))


def _unit(vectors: np.ndarray) -> np.ndarray:
    vectors = vectors / np.abs(vectors).max(axis=0)
    return (vectors / np.linalg.norm(vectors, axis=0)).astype(complex)


def _merged(first: Pairs, errors: np.ndarray, second: Pairs, others: np.ndarray) -> tuple[Pairs, np.ndarray]:
    """The better of two lists for each run of roots. Runs end only at gaps that both show, so no root comes twice."""
    low, high = np.sort([np.abs(first.values), np.abs(second.values)], axis=0)
    for run in np.split(np.arange(len(errors)), 1 + np.flatnonzero(low[1:] > 1.001 * high[:-1])):
        if others[run].max() < errors[run].max() and np.all(np.isfinite(high[run]) & (low[run] > 0)):
            first.values[run], first.vectors[:, run], errors[run] = (
                second.values[run],
                second.vectors[:, run],
                others[run],
            )
    return first, errors


def _null_vector(given: Any, value: complex) -> np.ndarray:
    """The vector of least backward error for this root."""
    return np.linalg.svd(sum(M * w for M, w in zip(given, weights_of(value), strict=True)))[2][-1].conj()
