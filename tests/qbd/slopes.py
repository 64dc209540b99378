"""Derivatives of a queue's results in one parameter, by a library and by differences in mpmath."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import mpmath
import numpy as np

from qme_xp import qbd

from ..libraries import Library
from . import oracles
from .oracles import DIGITS, Queue, Rates

_LEVEL = 3  # whose probabilities and tail are differentiated


class Curve(NamedTuple):
    """The queue whose rates are those of `queue`, plus t times those of `change`."""

    queue: Queue
    change: Queue

    def at(self, t: Any) -> Queue:
        pairs = zip(*([queue.repeating, *queue.boundary] for queue in self), strict=True)
        repeating, *boundary = (Rates(*(M + t * dM for M, dM in zip(*pair, strict=True))) for pair in pairs)
        return Queue(repeating, boundary)

    def converted(self, convert: Any) -> "Curve":
        return Curve(*(Queue(convert(queue.repeating), list(map(convert, queue.boundary))) for queue in self))


def near_null_recurrence(rng: np.random.Generator, n: int, load: float, dtype: str, *, has_boundary: bool) -> Curve:
    """With rates that are not exact in binary, and small enough to be probabilities. Service gets faster with t."""

    def rates(rows: int, columns: int) -> np.ndarray:
        return rng.uniform(0.01, 0.1, (rows, columns)) / max(rows, columns)

    def changed(level: Rates) -> Rates:
        moves, up, back = (M * rng.uniform(-0.3, 0.3, M.shape) for M in level)
        return Rates(moves, up, back + level.back)

    level = Rates(rates(n, n) * (1 - np.eye(n)), rates(n, n), rates(n, n))
    for _ in range(40):  # the rates up also move the phases
        phases = np.linalg.solve((oracles.local_block(level, level.back) + level.up + level.back + 1).T, np.ones(n))
        level = level._replace(up=level.up * load * (phases @ level.back).sum() / (phases @ level.up).sum())
    change = changed(level)
    if not has_boundary:
        return Curve(Queue(level, [level]).rounded(dtype), Queue(change, [change]).rounded(dtype))

    empty = Rates(np.zeros((1, 1)), rates(1, 2), rates(2, 1))
    shares = np.array([0.3, 0.7])
    first = Rates(rates(2, 2) * (1 - np.eye(2)), rates(2, n), np.outer(level.back.sum(axis=1), shares))
    changes = [changed(empty), changed(first)._replace(back=np.outer(change.back.sum(axis=1), shares))]
    return Curve(Queue(level, [empty, first]).rounded(dtype), Queue(change, changes).rounded(dtype))


def _local(xp: Any, level: Rates, down: Any, row_sum: int) -> Any:
    leaving = level.moves.sum(-1) + level.up.sum(-1) + down.sum(-1)
    return level.moves + xp.diag(row_sum - leaving)


def _matrices(xp: Any, queue: Queue, row_sum: int) -> dict[str, Any]:
    """The `row_sum` is 1 in discrete time and 0 in continuous time."""
    level = queue.repeating
    found = qbd.solve(level.back, _local(xp, level, level.back, row_sum), level.up)
    return {"G": found.G, "R": found.R, "U": found.U, "drift": found.drift}


def _law(xp: Any, queue: Queue, row_sum: int) -> dict[str, Any]:
    level = queue.repeating
    falls = [0 * queue.boundary[0].moves, *(below.back for below in queue.boundary[:-1])]
    boundary = [(_local(xp, k, down, row_sum), k.up, k.back) for k, down in zip(queue.boundary, falls, strict=True)]
    lowest = {"local0": boundary[0][0]} if len(boundary) == 1 else {"boundary": boundary}
    found = qbd.stationary(level.back, _local(xp, level, level.back, row_sum), level.up, **lowest)
    return _of_law(found) | {"mean": found.mean_level}


def _of_law(found: Any) -> dict[str, Any]:
    return {
        "empty": found.level(0),
        "level": found.level(_LEVEL),
        "tail": found.tail(_LEVEL),
        "square": found.moment(2),
    }


def _exact_matrices(queue: Queue) -> dict[str, Any]:
    rise, fall = oracles.flows(queue.repeating)
    return oracles.matrices(queue.repeating)._asdict() | {"drift": rise - fall}


def _exact_law(queue: Queue) -> dict[str, Any]:
    found = oracles.textbook_law(queue)
    return _of_law(found) | {"mean": found.moment(1)}


class Results(NamedTuple):
    found: Callable[[Any, Queue, int], dict[str, Any]]
    exact: Callable[[Queue], dict[str, Any]]


MATRICES = Results(_matrices, _exact_matrices)
LAW = Results(_law, _exact_law)


@functools.cache
def _jitted(results: Results) -> Callable:
    import jax

    return jax.jit(jax.jacrev(lambda t, curve, row_sum: results.found(jax.numpy, curve.at(t), row_sum)))


def by_library(lib: Library, results: Results, curve: Curve, row_sum: int) -> dict[str, Any]:
    """The slopes at t = 0 in reverse mode, by JAX under jit or by PyTorch."""
    t, row_sum = np.array([0, row_sum], curve.queue.repeating.up.dtype)
    if lib.name == "jax":
        return _jitted(results)(t, curve, row_sum)
    import torch

    curve = curve.converted(lambda level: Rates(*map(lib.put, level)))
    names = []

    def values(t: Any) -> tuple[Any, ...]:
        found = results.found(torch, curve.at(t), float(row_sum))
        names[:] = found
        return tuple(found.values())

    slopes = torch.autograd.functional.jacobian(values, torch.tensor(t))
    return dict(zip(names, slopes, strict=True))


def errors(slopes: dict[str, Any], results: Results, curve: Curve) -> dict[str, float]:
    """Relative, in norm. A slope that nearly vanishes, as that of a stochastic G can, is held to the value's size."""
    with mpmath.workdps(DIGITS):
        step = mpmath.mpf(10) ** -30
        after, before = (results.exact(curve.converted(oracles.exact).at(t)) for t in (step, -step))
        expected = {name: np.asarray((after[name] - before[name]) / (2 * step), float) for name in after}
    sizes = {
        name: max(np.linalg.norm(expected[name]), np.linalg.norm(np.asarray(after[name], float))) for name in after
    }
    return {name: float(np.linalg.norm(np.asarray(slopes[name]) - expected[name]) / sizes[name]) for name in after}
