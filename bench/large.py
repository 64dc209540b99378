"""Banded problems and the mesh."""

import multiprocessing
import re
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import qme_xp
from qme_xp import examples

from .harness import Device, goal, race, seconds, table
from .speed import ACCURACY


def in_fresh_process(function: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def _peak_bytes() -> int:
    """This process's largest resident set. On Linux, getrusage would count that of its parent too."""
    if sys.platform == "linux":
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _banded_alone(backend: str, family: Callable[..., Any], n: int) -> tuple[float, float, int, float]:
    problem = family(n, sparse=True)
    Device(backend)
    qme_xp.solve_banded(*examples.example1(5000, sparse=True), backend=backend)
    start = time.perf_counter()
    solution = qme_xp.solve_banded(*problem, backend=backend)
    elapsed, peak = time.perf_counter() - start, _peak_bytes()
    # An independent check of the library's own residual, along one direction.
    (A, B, C), X, v = problem, solution.X, np.random.default_rng(0).choice([-1.0, 1.0], n)
    if not max(solution.residual, np.abs(A @ (X @ (X @ v)) + B @ (X @ v) + C @ v).max() / B.max()) <= ACCURACY:
        raise AssertionError(f"the residual at n = {n} is above {ACCURACY}")
    return elapsed, solution.residual, X.nnz, peak / 1e9


def banded(device: Device, n: int) -> None:
    """solve_banded on a uniform chain of order 1000 n and an uneven one of 100 n, and its refusal of Example 2."""

    def row(family: Callable[..., Any], order: int) -> list[Any]:
        runs = [in_fresh_process(_banded_alone, device.name, family, order) for _ in range(3)]
        elapsed, residual, entries, gigabytes = np.median(runs, axis=0)
        memory = goal(gigabytes, 2.1, most=True, unit=" GB")
        return [family.__name__, f"{order:,}", seconds(elapsed), f"{residual:.0e}", round(entries / order), memory]

    problems = (examples.example1, 1000 * n), (examples.spring_chain, 100 * n)
    table(["problem", "n", "time", "NRes", "entries a row", "peak memory"], (row(*item) for item in problems))
    start = time.perf_counter()
    status = qme_xp.solve_banded(*examples.example2(100 * n, sparse=True), backend=device.name, throw=False).status
    print(f"\nExample 2 at n = {100 * n:,}: {qme_xp.Status(status).name} after {seconds(time.perf_counter() - start)}")


def _mesh_alone(side: int, n: int) -> tuple[float, float, float]:
    import jax

    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", side * side)
    device, grid = Device("jax"), jax.make_mesh((side, side), ("rows", "columns"))
    arrays = [jax.device_put(M, jax.NamedSharding(grid, jax.P("rows", "columns"))) for M in examples.stochastic(n)]
    program = jax.jit(partial(qme_xp.solve, mesh=grid)).lower(*arrays).compile()
    use = program.memory_analysis()
    words = (use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes) / (8 * n * n)
    times, results = race({"solve": lambda: device.wait(program(*arrays))})
    if not results["solve"].success:
        raise AssertionError(results["solve"])
    return words, times["solve"], float(results["solve"].residual)


def mesh(_: Device, n: int) -> None:
    """Memory on each of several CPU devices, by XLA's analysis: arguments, results and temporaries."""
    n = 2 ** round(np.log2(n))

    def row(side: int) -> list[str]:
        words, elapsed, residual = in_fresh_process(_mesh_alone, side, n)
        share = goal(words, 3.5, most=True, unit="") if side == 4 else f"{words:.3g}"
        return [f"{side} × {side}", str(n), share, seconds(elapsed), f"{residual:.0e}"]

    table(["mesh", "n", "elements a device / n²", "time", "NRes"], map(row, (1, 2, 4)))
