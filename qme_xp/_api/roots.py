"""`roots`: all 2n eigenvalues of the quadratic, by the quickest route whose backward errors turn out small."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from qme_backends import HOST, Array

from .._api.inputs import prepare, require_concrete, require_finite
from .._engine import Options, solve_equation
from .._equation import companion as pencil
from .._equation.failures import members
from .._equation.results import Result, describe
from .._linalg.dtypes import EPS
from .._linalg.staircase import Pairs, deflated_pairs
from .._methods.loop import Control
from . import arguments

_SOLVENT_ORDER = 40  # from here on, two solvents and their eigenvalues are quicker than those of the companion
_RESCALINGS = 6


@dataclass(frozen=True, repr=False, eq=False)
class Roots(Result):
    """The solutions of ``(A z² + B z + C) x = 0``.

    Attributes
    ----------
    values : (..., 2n) complex array
        By ascending modulus, with ``inf`` for each root that a singular A takes away.
    vectors : (..., n, 2n) complex array, or None
        Columns of unit length. Those of an infinite root have ``A x = 0``.
    """

    values: Array
    vectors: Array | None

    def __repr__(self) -> str:
        return f"Roots({describe('values', self.values)}, {describe('vectors', self.vectors)})"


def roots(A: Any, B: Any, C: Any, *, vectors: bool = False) -> Roots:
    """The 2n roots of ``det(A z² + B z + C)``, and their eigenvectors if `vectors` is set.

    The coefficients are as for `solve`, stacks included. Each eigenpair has a backward error of a few n · eps. The
    work is done on the host, and the results go to the inputs' device.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the problem is singular: the determinant is zero for every z.

    Examples
    --------
    >>> roots([1, 0], [3, 1], [2, 4]).values.real
    array([-1., -2., -4., inf])
    """
    wanted, operands = arguments.flag("vectors", vectors), prepare({"A": A, "B": B, "C": C}, matrices=0)
    be, matrices = operands.be, operands.dense()
    require_concrete(be, "roots", *matrices)
    require_finite(be, dict(zip("ABC", matrices, strict=True)))
    stacks, n = [be.to_host(M) for M in matrices], matrices[1].shape[-1]
    dtype = np.result_type(stacks[1].dtype, np.complex64)
    values, columns = np.empty((*operands.batch, 2 * n), dtype), np.empty((*operands.batch, n, 2 * n), dtype)
    singular = np.zeros(operands.batch, bool)
    with HOST.scope():
        for member in np.ndindex(operands.batch):
            if (pairs := eigenpairs(*(M[member] for M in stacks))) is None:
                singular[member] = True
            else:
                values[member], columns[member] = pairs
    if singular.any():
        raise np.linalg.LinAlgError(
            f"the problem is singular{members(singular)}: det(A z² + B z + C) is zero for every z, so every number is "
            "a root. Look for a redundant equation, or for an unknown that no equation determines"
        )
    with be.scope():
        return Roots(be.asarray(values), be.asarray(columns) if wanted else None)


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
        errors = [_backward_errors(given, norms, values, half) for half in halves]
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


def _weights(values: Any) -> list[Any]:
    """z², z and 1, divided by z² where z is large."""
    large = np.abs(values) > 1
    z, one = np.where(large, 1, values), np.where(large, np.where(np.isinf(values), 0, 1 / values), 1)
    return [z * z, z * one, one * one]


def _backward_errors(given: Any, norms: list[float], values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    weights = _weights(values)
    misfit = np.linalg.norm(sum(M @ vectors * w for M, w in zip(given, weights, strict=True)), axis=0)
    size = sum(norm * np.abs(w) for norm, w in zip(norms, weights, strict=True))
    return np.nan_to_num(misfit / np.where(misfit == 0, 1, size), nan=np.inf)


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
    return np.linalg.svd(sum(M * w for M, w in zip(given, _weights(value), strict=True)))[2][-1].conj()
