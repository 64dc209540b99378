"""`qme-xp check`: prove one backend on its device, and print a report to paste into a bug."""

import importlib.metadata
import math
import platform
import sys
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qme_backends import HOST, Backend

from .. import __version__, examples, testing
from .._solve import solve
from .cases import Case, cases
from .devices import open_backend, wait

_LARGE = 1500  # an order at which products, not calls, take a GPU's time
_CLEAR_GAIN = 1.25  # a smaller one is within the error of the estimate, and of the choice of problem
_USERS_ORDER = 10_000  # the advice is for this one
_PRODUCT_ORDERS = (1024, 2048, 4096)  # at the last, a product keeps any GPU busy
_LONG_ENOUGH = 0.05  # seconds of a product, beside which its call and the wait are nothing

# The flops of a dense solve over n³, in each dtype, as `python -m bench mixed` counts them.
_FLOPS = {"standard": {"float32": 13.0, "float64": 80.0}, "mixed": {"float32": 310.0, "float64": 0.1}}


class _Distances(NamedTuple):
    from_expected: float
    from_numpy: float  # NaN if NumPy has no such thing
    tolerance: float


class _Timing(NamedTuple):
    seconds: float
    result: Any


def run(args: Namespace) -> int:
    be = open_backend(args.backend)
    (runner,) = testing.chosen([args.backend])
    versions = {name: importlib.metadata.version(name) for name in ("numpy", "scipy", "array-api-compat")}
    versions[args.backend] = getattr(sys.modules[args.backend], "__version__", "of unknown version")
    print(f"qme-xp {__version__}, Python {platform.python_version()}, {platform.system()} on {platform.machine()}")
    print(", ".join(f"{name} {version}" for name, version in versions.items()))
    print(f"device: {be.device_info.describe()}\n")
    print("| case | error | from NumPy | result |\n|---|---|---|---|")
    passes = [_report(case.name, partial(_compare, runner, case)) for case in cases(be.device_info.has_double)]
    notes: list[str] = []
    passes.append(_report(f"dense, n = {_LARGE}", partial(_race, be, notes)))
    failures = passes.count(False)
    print("", *notes, f"{failures} cases FAILED" if failures > 0 else "All cases agree.", sep="\n")
    return 1 if failures > 0 else 0


def _report(name: str, measure: Callable[[], _Distances | None]) -> bool:
    """Print one row. Whatever a library raises is a finding, and the other cases still run."""
    try:
        found = measure()
    except Exception as error:
        print(f"| {name} | | | FAILED: {type(error).__name__}: {' '.join(str(error).split())[:200]} |", flush=True)
        return False
    if found is None:
        print(f"| {name} | | | not in this library |", flush=True)
        return True
    agrees = found.from_expected <= found.tolerance and not found.from_numpy > 2 * found.tolerance
    against = "" if math.isnan(found.from_numpy) else f"{found.from_numpy:.0e}"
    print(f"| {name} | {found.from_expected:.0e} | {against} | {'ok' if agrees else 'FAILED'} |", flush=True)
    return agrees


def _compare(runner: testing.Runner, case: Case) -> _Distances | None:
    result = runner.run(case.function, *case.inputs)
    if result is None:
        return None
    from_numpy = math.nan
    if runner.name != "numpy" and case.function(*case.inputs) is not None:
        comparison = testing.compare(case.function, *case.inputs, backends=["numpy", runner], rtol=2 * case.tolerance)
        from_numpy = comparison.distance if comparison.ok else max(comparison.distance, 1.0)
    return _Distances(case.distance(result, case.expected), from_numpy, case.tolerance)


def _race(be: Backend, notes: list[str]) -> _Distances:
    X = np.random.default_rng(1).standard_normal((_LARGE, _LARGE)) / (2 * _LARGE**0.5)
    problem = [M.astype(np.float64 if be.device_info.has_double else np.float32) for M in examples.planted(X)]
    with be.scope():
        A, B, C = map(be.asarray, problem)
        product = _timed(be, lambda: be.matmul(A, B), turns=4)
    own = _timed(be, lambda: solve(A, B, C).X, turns=2)
    host = own if be is HOST else _timed(HOST, lambda: solve(*problem).X, turns=1)
    rate = 2e-9 * _LARGE**3 / product.seconds
    notes.append(
        f"n = {_LARGE}, {problem[0].dtype}: {own.seconds:.3g} s, beside {host.seconds:.3g} s on NumPy. "
        f"That is the time of {own.seconds / product.seconds:.0f} of the device's own products, "
        f"which run at {rate:.0f} Gflop/s."
    )
    case = Case("", solve, tuple(problem), X)
    result = be.to_host(own.result)
    error = case.distance(result, X)
    if be.device_info.has_double:
        mixed = solve(A, B, C, precision="mixed").X
        error = max(error, case.distance(be.to_host(mixed), X))
        notes.append(_advice({dtype: _rate(be, dtype) for dtype in ("float32", "float64")}))
    else:
        notes.append('Use precision="standard" on this device: it has no double precision for "mixed" to reach.')
    return _Distances(error, case.distance(result, host.result), case.tolerance)


def _rate(be: Backend, dtype: str) -> float:
    """The flops a second of a large product. A slow device reaches its rate at a small order, and is spared more."""
    for n in _PRODUCT_ORDERS:
        with be.scope():
            M = be.asarray(np.random.default_rng(0).standard_normal((n, n)).astype(dtype))
            seconds = _timed(be, partial(be.matmul, M, M), turns=3).seconds
        if seconds > _LONG_ENOUGH:
            break
    return 2 * n**3 / seconds


def _advice(rates: dict[str, float]) -> str:
    """From the flops a second in each dtype. A solve that is quick enough to time is too small to be a guide."""

    def seconds(precision: str) -> float:
        return sum(flops * _USERS_ORDER**3 / rates[dtype] for dtype, flops in _FLOPS[precision].items())

    standard = seconds("standard")
    mixed = seconds("mixed")
    choice = "mixed" if standard > _CLEAR_GAIN * mixed else "standard"
    return (
        f"Large products run at {rates['float32'] / 1e9:,.0f} Gflop/s in float32 and {rates['float64'] / 1e9:,.0f} in "
        f"float64. An estimate from these rates and the flop counts: at n = {_USERS_ORDER:,} the standard solve takes "
        f"{standard:,.1f} s and the mixed one {mixed:,.1f} s, for the same accuracy. "
        f'Use precision="{choice}" for large dense problems on this device.'
    )


def _timed(be: Backend, call: Callable[[], Any], turns: int) -> _Timing:
    """The best time, so that the first turn may compile."""
    times = []
    for _ in range(turns):
        start = time.perf_counter()
        result = call()
        wait(be, result)
        times.append(time.perf_counter() - start)
    return _Timing(min(times), result)
