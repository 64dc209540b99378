"""Stiff and long queues: each result of `qbd.stationary` and `qbd.solve` is held to its promise."""

import math
from collections.abc import Iterator

import mpmath
import numpy as np

from qme_xp import SolveError, qbd

from ..qbd import oracles as queues
from ..qbd.oracles import DIGITS, FAMILIES, Law, Queue
from .results import Finding, Outcome, Result, Section

_DECADES = {"float64": 20, "float32": 8}
_LAW_PROMISE = 4096  # eps, times the condition number
_KINDS = (*FAMILIES, "any drift")


def _relative(found: np.ndarray, expected: np.ndarray, dtype: str) -> float:
    """The worst entry's error. Entries near the least normal number have no digits."""
    info = np.finfo(dtype)
    expected = np.asarray(expected).astype(float)
    return float(np.max(np.abs(found - expected) / (expected + float(info.tiny) / float(info.eps) ** 2)))


def _errors_of_law(found: qbd.Stationary, law: Law, dtype: str) -> Iterator[tuple[float, float]]:
    """Each error, with the factor by which that result is worse conditioned than the drift."""
    depth = len(law.levels)
    yield _relative(found.mean_level, law.moment(1), dtype), 1
    yield _relative(found.moment(2), law.moment(2), dtype), 2
    far = int(10 * law.moment(2) / law.moment(1))  # where the slowest phase has decayed
    for k in (0, depth // 2, depth, far):
        tail = law.tail(k)
        level = law.level(k)
        yield _relative(found.tail(k), tail, dtype), 1 - float(mpmath.log(tail))
        yield _relative(found.level(k), level, dtype), 1 - float(mpmath.log(level.sum()))


def judge_law(queue: Queue, law: Law, precision: str) -> Finding:
    dtype = queue.repeating.up.dtype.name
    try:
        found = qbd.stationary(*queue.blocks(), boundary=queue.boundary_blocks(), precision=precision)
    except (SolveError, ValueError):
        return Finding(Outcome.REFUSED)
    rise, fall = queues.flows(queues.exact(queue.repeating))
    promise = _LAW_PROMISE * float(np.finfo(dtype).eps) * float((rise + fall) / (fall - rise))
    errors = list(_errors_of_law(found, law, dtype))
    is_right = all(error <= promise * factor for error, factor in errors)
    return Finding(Outcome.RIGHT if is_right else Outcome.WRONG, max(error for error, _ in errors))


def judge_matrices(queue: Queue, precision: str) -> Finding:
    dtype = queue.repeating.up.dtype.name
    try:
        found = qbd.solve(*queue.blocks(), precision=precision)
    except (SolveError, ValueError):
        return Finding(Outcome.REFUSED)
    level = queues.exact(queue.repeating)
    rise, fall = queues.flows(level)
    errors = [abs(float(found.drift) - float(rise - fall)) / float(rise + fall)]
    for name, expected in queues.matrices(level)._asdict().items():
        expected = expected.astype(float)
        errors.append(np.linalg.norm(getattr(found, name) - expected) / np.linalg.norm(expected))
    is_right = all(error <= 4 * math.sqrt(np.finfo(dtype).eps) for error in errors)
    return Finding(Outcome.RIGHT if is_right else Outcome.WRONG, max(errors))


def _run(seed: int) -> Iterator[Result]:
    rng = np.random.default_rng(seed)
    kind = _KINDS[seed % len(_KINDS)]
    dtype = "float32" if rng.random() < 0.25 else "float64"
    precision = "entrywise" if rng.random() < 0.25 else "standard"
    with mpmath.workdps(DIGITS):
        if kind in FAMILIES:
            queue = FAMILIES[kind].draw(rng, _DECADES[dtype]).rounded(dtype)
            finding = judge_law(queue, FAMILIES[kind].law(queue), precision)
            call = "qbd.stationary"
        else:
            queue = queues.stiff_phases(rng, _DECADES[dtype], rng.choice([0.3, 0.99, 1.01, 3])).rounded(dtype)
            finding = judge_matrices(queue, precision)
            call = "qbd.solve"
    yield Result(seed, kind, dtype, len(queue.repeating.up), f"{call}, precision={precision}", finding)


QUEUES = Section(name="queues", run=_run, seeds=range(60_000, 62_100))
