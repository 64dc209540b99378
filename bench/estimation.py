"""What the estimation of a model repeats: small solves, eagerly and under jit, of good draws and bad ones."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

import qme_xp
from qme_xp import dsge
from tests.dsge.oracles import keynesian
from tests.public import VARIABLE, load
from tests.reference import companion

from .harness import Device, goal, race, seconds, table
from .rivals import geconpy_kernels, plain_loop, plain_loop_with_gradient


class _Targets(NamedTuple):
    over_the_plain_loop: tuple[float, float]  # for each fallback
    over_geconpy: float


_FALLBACKS = ("device", "host")
_LARGE_ORDER = 8192  # it is only compiled, never run
_MODELS = {"sw07": _Targets((1, 1.5), 0.7), "gnss10": _Targets((2.1, 3), 1), "nawm08": _Targets((3.6, 4.5), 2.5)}
_ABSENT = f"\nThe published models are not in the folder that {VARIABLE} names"


def _model(name: str) -> list[np.ndarray] | None:
    """lead, current, lag and shock."""
    data = load(f"dsge_{name}")
    if data is None:
        return None
    shock = data.get("shock", np.eye(len(data["B"]), 7))
    return [np.ascontiguousarray(M, float) for M in (data["A"], data["B"], data["C"], shock)]


def models(_: Device, n: int) -> None:
    """dsge.solve under jit with its structure against the plain loop, and on NumPy against gEconpy's numba kernel."""
    import jax

    device = Device("jax")
    numba = geconpy_kernels().get("gEconpy numba")
    found = {name: _model(name) for name in _MODELS}
    if any(model is None for model in found.values()):
        print(_ABSENT)
        return

    def on_jax(function: Callable, arrays: list[np.ndarray]) -> Callable[[], Any]:
        arrays = [device.put(M) for M in arrays]
        return lambda: jax.block_until_ready(function(*arrays))

    def rows() -> Iterator[list[str]]:
        for name, model in found.items():
            blocks = model[:3]
            structure = qme_xp.structure_of(*blocks)
            contenders = {
                "plain": on_jax(jax.jit(plain_loop), blocks),
                **{f: on_jax(jax.jit(partial(dsge.solve, assume=structure, fallback=f)), model) for f in _FALLBACKS},
                "eager JAX": on_jax(dsge.solve, model),
                "dsge": partial(dsge.solve, *model),
                "solve": partial(qme_xp.solve, *blocks),
            }
            if numba is not None:
                contenders["gEconpy"] = partial(numba, *blocks)
            times, results = race(contenders, 5)
            for fallback in _FALLBACKS:
                assert results[fallback].success
                assert np.allclose(results[fallback].P, results["plain"], atol=1e-4 * np.abs(results["plain"]).max())

            def row(case: str, ours: str, other: str, ratio: str, name: str = name, times: dict = times) -> list[str]:
                return [name, case, seconds(times[ours]), f"{other}: {seconds(times[other])}", ratio]

            targets = _MODELS[name]
            for fallback, target in zip(_FALLBACKS, targets.over_the_plain_loop, strict=True):
                speed_up = goal(times["plain"] / times[fallback], target)
                yield row(f'jitted dsge.solve, fallback="{fallback}"', fallback, "plain", speed_up)
            if numba is not None:
                yield row("NumPy dsge.solve", "dsge", "gEconpy", goal(times["gEconpy"] / times["dsge"], targets[1]))
            if name == "sw07":
                slowness = goal(times["eager JAX"] / times["plain"], 5, most=True, unit=" times as long")
                yield row("eager JAX dsge.solve", "eager JAX", "plain", slowness)
            if name == "sw07" and numba is not None:
                yield row("NumPy solve", "solve", "gEconpy", goal(times["gEconpy"] / times["solve"], 1.3))

    table(["model", "case", "qme-xp", "other", "speed-up"], rows())


def against_qz(_: Device, n: int) -> None:
    """dsge.solve on large models with unit roots, against SciPy's ordqz on the companion pencil."""
    if _model("awm05") is None:
        print(_ABSENT)
        return

    def row(name: str) -> list[str]:
        model = _model(name)
        pencil = companion(*model[:3])
        by_qz = partial(scipy.linalg.ordqz, *pencil, sort=lambda alpha, beta: abs(alpha) <= (1 + 1e-6) * abs(beta))
        times, _ = race({"dsge": partial(dsge.solve, *model), "ordqz": by_qz})
        return [name, *map(seconds, times.values()), goal(times["dsge"] / times["ordqz"], 1, most=True)]

    table(["model", "dsge.solve", "ordqz", "ratio"], map(row, ["frbus03", "awm05", "sigma08"]))


def compiling(_: Device, n: int) -> None:
    """Tracing and compiling `solve` at n = 43 against the plain loop, and XLA's plan of its memory at n = 8192."""
    import jax

    Device("jax")
    solvers = {name: partial(_solvent, fallback=name) for name in _FALLBACKS}

    def compile_anew(function: Callable, order: int) -> Any:
        jax.clear_caches()
        return jax.jit(function).lower(*[jax.ShapeDtypeStruct((order, order), float)] * 3).compile()

    def with_gradient(function: Callable) -> Callable:
        return jax.value_and_grad(lambda *arrays: (function(*arrays) ** 2).sum(), (0, 1, 2))

    def times(case: str, plain: Callable, ours: dict[str, Callable], targets: tuple[float, float]) -> list[str]:
        found: dict[str, list[float]] = {name: [] for name in ("plain", *ours)}
        for _ in range(5):
            for name, function in {"plain": plain, **ours}.items():
                start = time.perf_counter()
                compile_anew(function, 43)
                found[name].append(time.perf_counter() - start)
        unit, *medians = map(statistics.median, found.values())
        cells = [f"{seconds(t)}, {goal(t / unit, most, most=True)}" for t, most in zip(medians, targets, strict=True)]
        return [case, seconds(unit), *cells]

    def matrices(function: Callable) -> float:
        plan = compile_anew(function, _LARGE_ORDER).memory_analysis()
        return round((plan.temp_size_in_bytes + plan.output_size_in_bytes) / (8 * _LARGE_ORDER**2), 1)

    def rows() -> Iterator[list[str]]:
        yield times("compiling solve", plain_loop, solvers, (8, 3.5))
        gradients = {name: with_gradient(solver) for name, solver in solvers.items()}
        yield times("with a gradient", with_gradient(plain_loop_with_gradient()), gradients, (5, 3))
        pairs = zip(solvers.values(), (16, 12), strict=True)
        cells = [goal(matrices(solver), most, most=True, unit=" n²") for solver, most in pairs]
        yield ["elements beside the inputs", f"{matrices(plain_loop):.3g} n²", *cells]

    table(["case", "plain loop", *(f'fallback="{name}"' for name in _FALLBACKS)], rows())


def _solvent(A: Any, B: Any, C: Any, *, fallback: str) -> Any:
    return qme_xp.solve(A, B, C, fallback=fallback).X


def draws(_: Device, n: int) -> None:
    """500 draws of a New Keynesian model that are indeterminate, against as many that are determinate."""
    rng = np.random.default_rng(0)

    def solver(least: float, most: float) -> Callable[[], Any]:
        members = [keynesian(rng.uniform(least, most), rng.uniform(0.1, 0.95)) for _ in range(500)]
        return partial(dsge.solve, *map(np.stack, zip(*members, strict=True)), throw=False)

    times, results = race({"good": solver(1.1, 3), "bad": solver(0.1, 0.9)}, 5)
    assert results["good"].success.all()
    assert np.all(results["bad"].verdict == dsge.Verdict.INDETERMINATE)
    ratio = goal(times["bad"] / times["good"], 8, most=True)
    table(["determinate", "indeterminate", "ratio"], [[*map(seconds, times.values()), ratio]])


def _chain(name: str) -> None:
    """Print the median time of a solve, over three seconds."""
    model = _model(name)
    times = []
    end = time.perf_counter() + 3
    while time.perf_counter() < end:
        start = time.perf_counter()
        dsge.solve(*model)
        times.append(time.perf_counter() - start)
    print(statistics.median(times))


def processes(_: Device, n: int) -> None:
    """Two processes at once, as with parallel chains, against the same with one BLAS thread each."""
    if _model("sw07") is None:
        print(_ABSENT)
        return

    def together(name: str, threads: int) -> float:
        command = [sys.executable, "-c", f"from bench.estimation import _chain; _chain({name!r})"]
        environment = {**os.environ, "OPENBLAS_NUM_THREADS": str(threads)}
        chains = [subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) for _ in range(2)]
        return statistics.mean(float(chain.communicate()[0]) for chain in chains)

    def row(name: str) -> list[str]:
        shared = together(name, os.cpu_count() or 1)
        single = together(name, 1)
        return [name, seconds(shared), seconds(single), goal(shared / single, 1.5, most=True)]

    table(["model", "all threads", "one thread", "ratio"], map(row, _MODELS))
