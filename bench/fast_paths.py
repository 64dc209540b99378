"""What each fast path gains: the time without it, over the time with it."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import qme_xp
from qme_xp import examples, leads
from tests.reference import dense, heavy_queue, large_problem, stack
from tests.roots.membranes import membrane
from tests.solvent.fields import strip

from .harness import Device, goal, race, seconds, table

_LEAST_GAIN = 1.5


class FastPath(NamedTuple):
    name: str
    problem: str
    call: Callable[[], Any]
    setting: str  # its threshold
    off: float = math.inf  # the value of the threshold at which the path is never taken


def _paths(n: int) -> Iterator[FastPath]:
    rng = np.random.default_rng(0)
    solve = qme_xp.solve
    small = n // 10
    medium = 3 * n // 10

    def threshold(name: str) -> str:
        return f"qme_xp._crossovers.{name}"

    turn = np.linalg.qr(rng.standard_normal((n, n))).Q
    symmetric = [(M + M.T) / 2 for M in (turn @ M @ turn.T for M in examples.example1(n))]
    problem = f"Example 1 under a similarity, n = {n}"
    yield FastPath("Cholesky factors", problem, partial(solve, *symmetric), threshold("CHOLESKY_MIN_ORDER"))

    A, B, C = dense(n)
    is_used = np.arange(n) % 5 == 0
    call = partial(solve, A * is_used, B, C * is_used)
    yield FastPath("blocks", f"a fifth of the columns used, n = {n}", call, threshold("BLOCKS_MAX_RANK"), off=0)

    call = partial(solve, *examples.example1(n))
    yield FastPath("band", f"Example 1, n = {n}", call, threshold("BAND_MIN_ORDER"))

    call = partial(solve, *heavy_queue(n))
    yield FastPath("rank compression", f"a queue at load 0.999, n = {n}", call, threshold("COMPRESSION_MIN_ORDER"))

    H0, H1 = rng.standard_normal((2, 40, 40)) / 40**0.5
    call = partial(leads.solve, H0 + H0.T, H1, np.linspace(-1, 1, n // 5), eta=1e-6)
    setting = threshold("STACKED_COMPRESSION_MIN_ORDER")
    yield FastPath("rank compression of a stack", f"a dense lead, n = 40, at {n // 5} energies", call, setting)

    H0, H1 = rng.standard_normal((2, 2 * small, 2 * small)) / (2 * small) ** 0.5
    rank = max(small // 10, 1)
    call = partial(leads.solve, H0 + H0.T, H1[:, :rank] @ H1[:rank], 0.3, eta=1e-6)
    problem = f"a hopping of rank {rank}, n = {2 * small}"
    yield FastPath("a lead on its contacts", problem, call, threshold("CONTACTS_MIN_ORDER"))

    call = partial(solve, *large_problem("narrow", n)[0])
    yield FastPath("error bound by 2-norms", f"narrow, n = {n}", call, threshold("FROBENIUS_MAX_ORDER"))

    call = partial(solve, *strip(2 * small, 0.37 + 1e-13j)[0])
    yield FastPath("Schur form for QZ", f"a strip at η = 1e-13, n = {2 * small}", call, threshold("SCHUR_MIN_ORDER"))

    call = partial(qme_xp.roots, *dense(medium))
    yield FastPath("roots from solvents", f"dense, n = {medium}", call, threshold("ROOTS_BY_SOLVENTS_MIN_ORDER"))

    side = round(medium**0.5)
    call = partial(qme_xp.roots, *membrane(side, 0.1, 0.1).coefficients, count=4)
    yield FastPath("Arnoldi's method", f"4 roots of a membrane, n = {side**2}", call, threshold("ARNOLDI_MIN_ORDER"))

    call = partial(solve, *examples.stochastic(medium), precision="entrywise")
    yield FastPath("block elimination", f"entrywise, n = {medium}", call, threshold("ELIMINATION_BLOCK"))

    call = partial(solve, *stack(examples.stochastic(4, seed=seed) for seed in range(10 * n)))
    problem = f"{10 * n} stochastic problems, n = 4"
    yield FastPath("inverses of a NumPy stack", problem, call, "qme_backends.numpy_stack._MIN_ENTRIES")


def _row(path: FastPath) -> list[str]:
    def without() -> Any:
        with mock.patch(path.setting, path.off):
            return path.call()

    times, _ = race({"with": path.call, "without": without})
    return [path.name, path.problem, seconds(times["with"]), goal(times["without"] / times["with"], _LEAST_GAIN)]


def fast_paths(_: Device, n: int) -> None:
    """Each fast path on NumPy, against the same call with that path turned off."""
    table(["path", "problem", "time", "gain"], map(_row, _paths(n)))
