"""Small problems with known answers, for `qme-xp check` and for the tests of every backend."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qme_backends import Array

from .. import dsge, examples, leads, qbd
from .._batch import Status
from .._roots import roots
from .._solve import assess, solve
from .._solvent import METHODS
from .devices import gradient


class Case(NamedTuple):
    name: str
    function: Callable[..., Array]  # of the inputs; None if the backend has no such thing
    inputs: tuple[np.ndarray, ...]
    expected: np.ndarray
    entrywise: bool = False

    def distance(self, result: np.ndarray, reference: np.ndarray) -> float:
        size = np.abs(reference) if self.entrywise else np.abs(reference).max()
        return float(np.max(np.abs(result - reference) / np.where(size > 0, size, 1)))

    @property
    def tolerance(self) -> float:
        return 1000 * float(np.finfo(self.inputs[0].dtype).eps)


def _solvent(*arrays: Array, **options: Any) -> Array:
    return solve(*arrays, **options).X


def _slope(B: Array) -> Array:
    return gradient(lambda B: solve(1, B, 1).X.diagonal().sum(), B)


def _planted(n: int, complex_: bool = False, seed: int = 0) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    real, imaginary = np.random.default_rng(seed + 1).standard_normal((2, n, n)) / (3 * n**0.5)
    X = real + 1j * imaginary if complex_ else real
    return examples.planted(X, seed=seed), X


def cases(double: bool) -> Iterator[Case]:
    """Every dtype that the device has, and in the best of them every method, precision and kind of problem."""
    real = "float64" if double else "float32"
    complex_ = "complex128" if double else "complex64"

    def case(name: str, function: Any, inputs: Any, expected: Any, dtype: str = real, entrywise: bool = False) -> Case:
        return Case(name, function, tuple(np.asarray(M, dtype) for M in inputs), np.asarray(expected), entrywise)

    for dtype in dict.fromkeys((real, complex_, "float32", "complex64")):
        yield case(dtype, _solvent, *_planted(12, dtype.startswith("complex")), dtype)
    small = examples.example2(6), examples.example2_solvent(6)
    for method in METHODS[1:]:
        yield case(f"method {method}", partial(_solvent, method=method), *small)
    for precision in ("mixed", "extra"):
        yield case(f"precision {precision}", partial(_solvent, precision=precision), *small)
    # With A = 0 and B = 1024 I less the upper shift, X = −B⁻¹ falls by 1024 with each diagonal.
    steps = np.arange(10) - np.arange(10)[:, None]
    graded = 0 * steps, 1024 * (steps == 0) - (steps == 1), steps == 0
    powers = np.triu(-(1024.0 ** (-1.0 - np.abs(steps))))
    yield case("precision entrywise", partial(_solvent, precision="entrywise"), graded, powers, entrywise=True)
    yield case("Cholesky and low rank", _solvent, examples.example2(128), examples.example2_solvent(128))
    yield case("dual", lambda A, B, C: solve(C, B, A, dual=True).Y, *small)

    members = [_planted(12, seed=seed) for seed in range(3)]
    stack = [np.stack(M) for M in zip(*(problem for problem, _ in members), strict=True)]
    yield case("batch", _solvent, stack, [X for _, X in members])
    singular_B = [[0, 1], [0, 0]], [[0, 0], [0, 1]], [[0, 0], [-1, 0]]
    yield case("singular B", _solvent, singular_B, [[0, 0], [1, 0]])
    statuses = Status.CONVERGED, Status.NO_GAP, Status.NONFINITE_INPUT
    damping = [[[[2.5]], [[0.5]], [[np.nan]]]]
    yield case("failures", lambda B: solve(1, B, 1, throw=False).status, damping, np.array(statuses, int))

    # The trace of X is a sum of (−b + √(b² − 4)) / 2 over the eigenvalues b of B.
    _, B, _ = examples.example2(6)
    values, vectors = np.linalg.eigh(B)
    yield case("derivative", _slope, [B], vectors * (values / np.sqrt(values**2 - 4) - 1) / 2 @ vectors.T)
    yield case("assess", lambda B, X: assess(1, B, 1, X).error, ([[-2.5]], [[0.625]]), 0.25)
    yield case("roots", lambda *system: roots(*system).values, ([1, 1], [3, 30], [2, 200]), [-1, -2, -10, -20])
    yield case("qbd", lambda down: qbd.stationary(down, -3, 1, -1).mean_level, [[[2]]], 1)
    yield case("leads", lambda H1: leads.solve(0, H1, 0, eta=1.5).g, [[[1]]], [[-0.5j]])
    yield case("dsge", lambda lead: dsge.solve(lead, -1, 0.375).P, [[[0.5]]], [[0.5]])
