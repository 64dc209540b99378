"""Calls of every public function, and the measuring of their peak memory."""

import contextlib
import os
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import qme_xp
from qme_xp import examples
from qme_xp._solvent.methods import METHODS

from ..reference import dense, heavy_queue

Call = Callable[[], Any]


def peak_bytes(call: Call) -> int:
    """Of the host's allocations through Python and NumPy. A call that fails on its problem counts too."""
    tracemalloc.start()
    try:
        with contextlib.suppress(qme_xp.SolveError):
            call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def with_free(size: float) -> Any:
    """A context in which the guard takes so many bytes to be free."""
    return mock.patch.dict(os.environ, QME_XP_FREE_MEMORY=str(size))


def holds(call: Call, size: float) -> bool:
    """Whether the call is refused, or else stays within that many bytes."""
    with with_free(size):
        try:
            return peak_bytes(call) <= size
        except MemoryError:
            return True


def _in_wild_units(n: int) -> list[np.ndarray]:
    rows, columns = 2.0 ** np.random.default_rng(0).integers(-10, 10, (2, n))
    return [rows[:, None] * M * columns for M in dense(n)]


def _with_singular_B(n: int) -> list[np.ndarray]:
    """Cyclic reduction breaks down on it, and is restarted."""
    X = 0.5 / n**0.5 * np.random.default_rng(1).standard_normal((n, n))
    A, B, _ = examples.planted(X)
    B[0] = 0
    return [1e6 * M for M in (A, B, -(A @ X + B) @ X)]


def _without_a_gap(n: int) -> list[np.ndarray]:
    A, B, C = examples.example2(n)
    return [A, B / 8, C]


FAMILIES: dict[str, Callable[[int], Any]] = {
    "dense": dense,
    "wild units": _in_wild_units,
    "scaled Example 1": lambda n: [2.0**20 * M for M in examples.example1(n)],
    "singular B": _with_singular_B,
    "no gap": _without_a_gap,
}


OPTIONS: dict[str, dict[str, Any]] = {
    **{method: {"method": method, "max_iter": 12 if method.startswith("bl") else None} for method in METHODS},
    **{precision: {"precision": precision} for precision in ("mixed", "extra", "entrywise")},
    "tol": {"tol": 1e-4},
    "history": {"history": True},
}


def stacked(problem: Any, batch: tuple[int, ...], dtype: Any = float) -> list[np.ndarray]:
    return [np.array(np.broadcast_to(M, (*batch, *M.shape)), dtype) for M in problem]


def field_calls(n: int, batch: tuple[int, ...], dtype: Any = float) -> dict[str, Call]:
    """Every other public function that takes dense matrices."""
    general = stacked(_in_wild_units(n), batch, dtype)
    chain = stacked(examples.example2(n), batch, dtype)
    undamped = stacked(_without_a_gap(n), batch, dtype)
    up, local, down = stacked(heavy_queue(n, 0.9), batch, dtype)
    X = qme_xp.solve(*general, throw=False).X
    P = up * (0.999 / 0.9)
    local0 = local + down
    H0 = examples.example2(n)[1].astype(dtype)
    H1 = np.random.default_rng(0).standard_normal((n, n)).astype(dtype) / n**0.5
    energy = np.full(batch, 4.3)
    calls = {
        "solve_stein": partial(qme_xp.solve_stein, P, down),
        "solve_stein, unstable": partial(qme_xp.solve_stein, 2 * P, down),
        "assess": partial(qme_xp.assess, *general, X),
        "certify": partial(qme_xp.certify, *general),
        "roots": partial(qme_xp.roots, *general, vectors=True),
        "dsge": partial(qme_xp.dsge.solve, *general, X),
        "dsge, undecided": partial(qme_xp.dsge.solve, *undamped),
        "qbd.solve": partial(qme_xp.qbd.solve, down, local, up),
        "qbd.stationary": partial(qme_xp.qbd.stationary, down, local, up, local0, precision="entrywise"),
        "leads": partial(qme_xp.leads.solve, H0, H1, energy, eta=1e-3),
        "leads at eta = 0": partial(qme_xp.leads.solve, H0, H1, energy),
    }
    if batch == ():
        calls["modes"] = partial(qme_xp.vibration.modes, *chain)
        calls["modes, any damping"] = partial(qme_xp.vibration.modes, *undamped, damping="any")
        calls["response"] = partial(qme_xp.vibration.response, *chain, 1, 0, [0, 1])
        calls["response, any damping"] = partial(qme_xp.vibration.response, *undamped, 1, 0, range(n), damping="any")
    return calls


def peak_elements(problem: Any, **options: Any) -> float:
    """The peak of a NumPy solve's allocations, in n × n matrices."""
    tracemalloc.start()
    try:
        qme_xp.solve(*problem, **options)
        return tracemalloc.get_traced_memory()[1] / problem[1].nbytes
    finally:
        tracemalloc.stop()
