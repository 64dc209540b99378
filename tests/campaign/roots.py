"""`roots` on structures with multipliers, massless nodes, penalties, strong dampers and rigid-body modes."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.optimize

import qme_xp

from ..roots.structures import POSINGS, Structure, Truth, draw, posings
from .results import Finding, Outcome, Result, Section

_EPS = np.finfo(float).eps
_PROMISE = 8  # in (n + 2) eps, for the backward error
_FORWARD = 2.0**20 * _EPS  # the relative error allowed to a well-conditioned root
_PER_CONDITION = 2.0**10 * _EPS  # and for each unit of a structure's condition


def backward_error(problem: Sequence[np.ndarray], values: np.ndarray, vectors: np.ndarray) -> float:
    """The largest of any pair, in the 2-norm."""
    problem = [M.astype(np.result_type(M, float)) for M in problem]
    norms = [np.linalg.norm(M, 2) for M in problem]
    errors = [0.0]
    for z, x in zip(values.astype(complex), vectors.T, strict=True):
        weights = (1, 0, 0) if np.isinf(z) else (z * z, z, 1)
        residual = np.linalg.norm(sum(w * (M @ x) for w, M in zip(weights, problem, strict=True)))
        if residual != 0:
            errors.append(residual / np.dot(np.abs(weights), norms) / np.linalg.norm(x))
    return float(np.max(errors))


def forward_error(values: np.ndarray, expected: np.ndarray) -> float:
    """The largest relative one, under the best pairing. Infinite unless the counts, and those of zeros, agree."""
    if len(values) != len(expected) or np.sum(values == 0) != np.sum(expected == 0):
        return np.inf
    distances = np.abs(values[values != 0, None] / expected[expected != 0] - 1)
    return float(distances[scipy.optimize.linear_sum_assignment(np.log(distances + _EPS))].max(initial=0))


def judge_pairs(
    structure: Structure, problem: Sequence[np.ndarray], values: np.ndarray, vectors: np.ndarray, expected: np.ndarray
) -> Finding:
    """`expected` are the finite roots."""
    eps = np.finfo(values.dtype).eps
    promise = _PROMISE * (len(vectors) + 2) * eps
    error = forward_error(values[np.isfinite(values)].astype(complex), expected)
    allowed = _FORWARD + _PER_CONDITION * structure.condition + eps
    is_right = error <= allowed and backward_error(problem, values, vectors) <= promise
    return Finding(Outcome.RIGHT if is_right else Outcome.WRONG, error)


def run(seed: int) -> Iterator[Result]:
    rng = np.random.default_rng(seed)
    kind, structure = draw(rng, seed)
    truth = Truth(structure)
    for posing in posings(rng, structure):
        problem = posing.of(structure)
        try:
            found = qme_xp.roots(*problem, vectors=True)
        except np.linalg.LinAlgError:
            finding = Finding(Outcome.REFUSED)
        else:
            finding = judge_pairs(structure, problem, found.values, found.vectors, posing.units.rate * truth.roots)
        yield Result(seed, kind, posing.dtype, len(structure.M), posing.name, finding)


ROOTS = Section(name="roots", run=run, seeds=range(520), problems_per_seed=POSINGS)
