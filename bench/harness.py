"""Timing, devices and tables, shared by the benchmarks."""

import argparse
import os
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from qme_backends import NAMES
from qme_xp._cli.devices import keep_freed_memory, open_backend

RESULTS = Path(__file__).parent / "results"
_PAUSE = 0.3  # seconds in which the previous contender's BLAS threads stop spinning
_REPEAT = 0.2  # seconds for which a quick call is repeated in each turn
_SLOW = 5  # a call of more seconds than this is timed only once


class Device:
    """A backend in float64, with the means to wait for it."""

    def __init__(self, name: str) -> None:
        self.name, self.be = name, open_backend(name)
        keep_freed_memory()
        self.put, self.get = self.be.asarray, self.be.to_host

    def wait(self, result: Any) -> Any:
        if self.name == "jax":
            import jax

            jax.block_until_ready(result)
        elif self.name != "numpy":
            self.get(self.put(np.zeros(1)))
        return result


def add_backend_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--backend", choices=NAMES, default="numpy")


def race(contenders: Mapping[str, Callable[[], Any]], rounds: int = 3) -> tuple[dict[str, float], dict[str, Any]]:
    """The median time and the result of each contender. They take turns, after a first turn that warms them up."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    results = {}
    for turn in range(rounds + 1):
        for name, call in contenders.items():
            if turn == 1:
                times[name].clear()
            if len(times[name]) > 0 and times[name][-1] > _SLOW:
                continue
            time.sleep(_PAUSE)
            deadline = time.perf_counter() + _REPEAT
            while True:
                start = time.perf_counter()
                results[name] = call()
                end = time.perf_counter()
                times[name].append(end - start)
                if end >= deadline:
                    break
    return {name: statistics.median(found) for name, found in times.items()}, results


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 1 else f"{1000 * value:.3g} ms"


def goal(value: float, target: float, *, most: bool = False, unit: str = "×") -> str:
    met = value <= target if most else value >= target
    return f"{value:.3g}{unit} ({'≤' if most else '≥'} {target:g}{'' if met else ', MISSED'})"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def describe(device: Device) -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    cpu = next((line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.machine())
    versions = f"Python {platform.python_version()}, NumPy {np.__version__}, SciPy {scipy.__version__}"
    return f"{cpu}, {os.cpu_count()} cores; {versions}; backend {device.name} on {device.put(np.ones(1)).device}"
