"""`count` on fine beams, with Rayleigh damping, and with one strong damper or large mass."""

import math
import warnings
from collections.abc import Iterator

import numpy as np
import scipy.sparse
from scipy.sparse import linalg

from qme_xp import SolveError, roots

from ..roots import chains
from ..roots.membranes import membrane
from .judge import judge_error, promise
from .results import Finding, Outcome, Result, Section

_KINDS = ("fine beam", "Rayleigh damping", "strong damper", "large mass")
_TWO_DIGITS = 1e-2


def _problem(rng: np.random.Generator, kind: str, count: int) -> tuple[tuple, np.ndarray, float]:
    """The coefficients, at least that many of the slowest roots, and the error that is allowed."""
    if kind == "fine beam":
        elements = int(10 ** rng.uniform(2.5, 4))
        M, K = chains.cantilever(elements)
        frequency = chains.CLAMPED / elements**2 / math.sqrt(420)
        return (M, 0 * M, K), np.array([1j, -1j]) * frequency, _TWO_DIGITS
    if kind == "Rayleigh damping":
        dampings = 10 ** rng.uniform(-3, [0, 0.5])
        return *membrane(int(rng.integers(8, 30)), *dampings, is_free=rng.random() < 0.5), promise(float)

    n = int(rng.choice([60, 126, 400, 3000]))  # n + 1 is prime, so the two sides share no frequency
    strength = 10 ** rng.uniform(3, 12) * n
    point = (int(rng.integers(n // 5, n // 2)), *((0, strength) if kind == "strong damper" else (strength * n, 0)))
    masses, dampers, K = chains.with_one_heavy_point(n, *point)
    M, D = (scipy.sparse.diags_array(N, dtype=float) for N in (masses, dampers))
    return (M, D, K), chains.slowest_beside_a_heavy_point(n, *point, count), promise(float)


def error_of(found: np.ndarray, expected: np.ndarray) -> float:
    """Relative, in place and in modulus. Roots that tie in modulus may stand for each other."""
    moduli = np.abs(expected[: len(found)])
    distances = np.maximum(np.abs(found[:, None] - expected).min(axis=1), np.abs(np.abs(found) - moduli))
    return float(np.max(np.where(distances == 0, 0, distances / np.maximum(moduli, 1e-300))))


def _by_eigs(M, D, K, count: int) -> np.ndarray:
    eye = scipy.sparse.eye_array(M.shape[0])
    pencil = (scipy.sparse.block_array([[None, eye], [-K, -D]]), scipy.sparse.block_diag([eye, M]))
    try:
        solve = linalg.splu(pencil[0].tocsc()).solve
        operator = linalg.LinearOperator(pencil[0].shape, lambda v: solve(pencil[1] @ v), dtype=float)
        values = 1 / linalg.eigs(operator, count, v0=np.ones(2 * M.shape[0]), maxiter=300, return_eigenvectors=False)
    except RuntimeError:
        return np.full(count, np.nan)
    return values[np.argsort(np.abs(values))]


def run(seed: int) -> Iterator[Result]:
    rng = np.random.default_rng(seed)
    kind = _KINDS[seed % len(_KINDS)]
    count = 2 if kind == "fine beam" else int(rng.integers(1, 13))
    problem, expected, allowed = _problem(rng, kind, count)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            finding = judge_error(error_of(roots(*problem, count=count).values, expected), allowed)
    except (SolveError, RuntimeWarning):
        finding = Finding(Outcome.REFUSED)
    finding = finding._replace(scipy_solves=error_of(_by_eigs(*problem, count), expected) <= allowed)
    yield Result(seed, kind, "float64", problem[2].shape[0], "roots(count=)", finding)


FEW_ROOTS = Section(name="few-roots", run=run, seeds=range(400))
