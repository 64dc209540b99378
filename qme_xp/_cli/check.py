"""`qme-xp check`: prove one backend on its device, and print a report to paste into a bug."""

import importlib.metadata
import math
import platform
import sys
import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

from qme_backends import HOST, Backend

from .. import __version__, examples
from .._api.solve import solve
from .cases import Case, cases
from .common import open_backend

_LARGE = 1500


def run(args: Namespace) -> int:
    be = open_backend(args.backend)
    versions = {name: importlib.metadata.version(name) for name in ("numpy", "scipy", "array-api-compat")}
    versions[args.backend] = getattr(sys.modules[args.backend], "__version__", "of unknown version")
    print(f"qme-xp {__version__}, Python {platform.python_version()}, {platform.system()} on {platform.machine()}")
    print(", ".join(f"{name} {version}" for name, version in versions.items()))
    print(f"device: {be.describe()}\n")
    print("| case | error | from NumPy | result |\n|---|---|---|---|")
    failures = sum(not _report(case.name, lambda case=case: _compare(be, case)) for case in cases(be.has_double()))  # type: ignore[misc]
    notes: list[str] = []
    failures += not _report(f"dense, n = {_LARGE}", lambda: _race(be, notes))
    print("", *notes, f"{failures} cases FAILED" if failures else "All cases agree.", sep="\n")
    return 1 if failures else 0


def _report(name: str, measure: Callable[[], tuple[float, float, float] | None]) -> bool:
    """Print one row. Whatever a library raises is a finding, and the other cases still run."""
    try:
        found = measure()
    except Exception as error:
        print(f"| {name} | | | FAILED: {type(error).__name__}: {' '.join(str(error).split())[:200]} |", flush=True)
        return False
    if found is None:
        print(f"| {name} | | | not in this library |", flush=True)
        return True
    distance, difference, tolerance = found
    agrees = distance <= tolerance and not difference > 2 * tolerance
    against = "" if math.isnan(difference) else f"{difference:.0e}"
    print(f"| {name} | {distance:.0e} | {against} | {'ok' if agrees else 'FAILED'} |", flush=True)
    return agrees


def _compare(be: Backend, case: Case) -> tuple[float, float, float] | None:
    if (result := case.result(be)) is None:
        return None
    reference = case.result(HOST)
    difference = math.nan if reference is None else case.distance(result, reference)
    return case.distance(result, case.expected), difference, case.tolerance


def _race(be: Backend, notes: list[str]) -> tuple[float, float, float]:
    X = np.random.default_rng(1).standard_normal((_LARGE, _LARGE)) / (2 * _LARGE**0.5)
    problem = [M.astype(np.float64 if be.has_double() else np.float32) for M in examples.planted(X)]
    with be.scope():
        A, B, C = map(be.asarray, problem)
        product = _timed(be, lambda: be.matmul(A, B), 4)[0]
    own, result = _timed(be, lambda: solve(A, B, C).X, 2)
    host, reference = (own, result) if be is HOST else _timed(HOST, lambda: solve(*problem).X, 1)
    notes.append(
        f"n = {_LARGE}, {problem[0].dtype}: {own:.3g} s, beside {host:.3g} s on NumPy. That is the time of "
        f"{own / product:.0f} of the device's own products, which run at {2e-9 * _LARGE**3 / product:.0f} Gflop/s."
    )
    case = Case("", solve, tuple(problem), X)
    return case.distance(be.to_host(result), X), case.distance(be.to_host(result), reference), case.tolerance


def _timed(be: Backend, call: Callable[[], Any], turns: int) -> tuple[float, Any]:
    """The best time, so that the first turn may compile."""
    times = []
    for _ in range(turns):
        start = time.perf_counter()
        be.wait(result := call())
        times.append(time.perf_counter() - start)
    return min(times), result
