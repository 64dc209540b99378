"""Stiff and long queues: each result of `qbd.stationary` and `qbd.solve` is held to its promise."""

from collections.abc import Iterable, Iterator

import mpmath
import numpy as np
import scipy.linalg

from qme_xp import SolveError, qbd

from ..libraries import library
from ..qbd import oracles as queues
from ..qbd import slopes
from ..qbd.oracles import DIGITS, FAMILIES, Law, Queue
from ..reference import qz
from .judge import error_in_norm, judge_error, or_nan, promise
from .results import Finding, Outcome, Result, Section

_DECADES = {"float64": 20, "float32": 8}
_LAW_PROMISE = 4096  # eps, times the condition number
_KINDS = (*FAMILIES, "any drift")


def _relative(found: np.ndarray, expected: np.ndarray, dtype: str) -> float:
    """The worst entry's error. Entries near the least normal number have no digits."""
    info = np.finfo(dtype)
    expected = np.asarray(expected).astype(float)
    return float(np.max(np.abs(found - expected) / (expected + float(info.tiny) / float(info.eps) ** 2)))


def _errors_of_law(found: qbd.Stationary | Law, law: Law, dtype: str) -> Iterator[tuple[float, float]]:
    """Each error, with the factor by which that result is worse conditioned than the drift."""
    depth = len(law.levels)
    yield _relative(found.moment(1) if isinstance(found, Law) else found.mean_level, law.moment(1), dtype), 1
    yield _relative(found.moment(2), law.moment(2), dtype), 2
    far = int(10 * law.moment(2) / law.moment(1))  # where the slowest phase has decayed
    for k in (0, depth // 2, depth, far):
        tail = law.tail(k)
        level = law.level(k)
        yield _relative(found.tail(k), tail, dtype), 1 - float(mpmath.log(tail))
        yield _relative(found.level(k), level, dtype), 1 - float(mpmath.log(level.sum()))


def _matrices_by_qz(queue: Queue) -> queues.Matrices:
    down, local, up = queue.blocks()
    G = qz(up, local, down)
    U = local + up @ G
    return queues.Matrices(G, up @ np.linalg.inv(-U), U)


def _law_by_qz(queue: Queue) -> Law:
    """The textbook's formulas, in the precision of the rates."""
    R = _matrices_by_qz(queue).R
    censored = queues.local_block(queue.repeating, queue.boundary[-1].back) + R @ queue.repeating.back
    ratios = []
    for local, up, back in reversed(queue.boundary_blocks()):
        ratios.append(up @ np.linalg.inv(-censored))
        censored = local + ratios[-1] @ back
    levels = [scipy.linalg.svd(censored)[0][:, -1]]
    for ratio in reversed(ratios):
        levels.append(levels[-1] @ ratio)
    return Law(levels, R, np.linalg.inv(np.eye(len(R), dtype=R.dtype) - R)).normalised()


def judge_law(queue: Queue, law: Law, precision: str) -> Finding:
    dtype = queue.repeating.up.dtype.name
    rise, fall = queues.flows(queues.exact(queue.repeating))
    bound = _LAW_PROMISE * float(np.finfo(dtype).eps) * float((rise + fall) / (fall - rise))

    def keeps_promise(errors: Iterable[tuple[float, float]]) -> bool:
        return all(error <= bound * factor for error, factor in errors)

    scipy_solves = or_nan(lambda: keeps_promise(_errors_of_law(_law_by_qz(queue), law, dtype))) is True
    try:
        found = qbd.stationary(*queue.blocks(), boundary=queue.boundary_blocks(), precision=precision)
    except (SolveError, ValueError):
        return Finding(Outcome.REFUSED, scipy_solves=scipy_solves)
    errors = list(_errors_of_law(found, law, dtype))
    outcome = Outcome.RIGHT if keeps_promise(errors) else Outcome.WRONG
    return Finding(outcome, max(error for error, _ in errors), scipy_solves)


def judge_matrices(queue: Queue, precision: str) -> Finding:
    bound = promise(queue.repeating.up.dtype)
    level = queues.exact(queue.repeating)
    expected = queues.matrices(level)

    def errors_of(found: qbd.Matrices | queues.Matrices) -> list[float]:
        return [error_in_norm(getattr(found, name), M.astype(float)) for name, M in expected._asdict().items()]

    scipy_solves = bool(np.max(or_nan(lambda: errors_of(_matrices_by_qz(queue)))) <= bound)
    try:
        found = qbd.solve(*queue.blocks(), precision=precision)
    except (SolveError, ValueError):
        return Finding(Outcome.REFUSED, scipy_solves=scipy_solves)
    rise, fall = queues.flows(level)
    of_drift = abs(float(found.drift) - float(rise - fall)) / float(rise + fall)
    return judge_error(float(np.max([of_drift, *errors_of(found)])), bound)._replace(scipy_solves=scipy_solves)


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


def _slopes(seed: int) -> Iterator[Result]:
    """Near null recurrence. SciPy is said to solve a problem if it gets the values that are differentiated."""
    rng = np.random.default_rng(seed)
    kind = ("stable", "transient", "law", "law with a boundary")[seed % 4]
    dtype = "float32" if rng.random() < 0.25 else "float64"
    gap = float(100 * np.finfo(dtype).eps) ** rng.uniform(0.05, 1 if kind in ("stable", "transient") else 0.75)
    load = 1 + gap if kind == "transient" else 1 - gap
    curve = slopes.near_null_recurrence(rng, 3, load, dtype, has_boundary=kind == "law with a boundary")
    results = slopes.LAW if kind.startswith("law") else slopes.MATRICES
    found = slopes.by_library(library("jax"), results, curve, row_sum=rng.integers(2))

    with mpmath.workdps(DIGITS):
        exact = results.exact(curve.converted(queues.exact).queue)
    if results is slopes.LAW:
        by_qz = or_nan(lambda: error_in_norm(_law_by_qz(curve.queue).moment(1), float(exact["mean"])))
    else:
        by_qz = or_nan(lambda: error_in_norm(_matrices_by_qz(curve.queue).G, exact["G"].astype(float)))
    errors = np.array(list(slopes.errors(found, results, curve).values()))
    finding = judge_error(errors.max(where=~np.isnan(errors), initial=0), promise(dtype))
    if finding.outcome is Outcome.RIGHT and np.isnan(errors).any():
        finding = Finding(Outcome.REFUSED)
    yield Result(seed, kind, dtype, 3, "jit of grad", finding._replace(scipy_solves=bool(by_qz <= promise(dtype))))


QUEUES = Section(name="queues", run=_run, seeds=range(60_000, 62_100))
SLOPES = Section(
    name="queue-slopes", run=_slopes, seeds=range(600), must_solve=False, most_needless=0.02, needs_jax=True
)
