"""The flops of large solves in each precision, which are the same on any processor."""

import importlib
import importlib.util
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import qme_xp
from qme_xp import examples
from tests.campaign.strategies import logged_messages
from tests.flops import count_flops
from tests.reference import error, gaussian, large_problem

from .harness import Device, goal, table

_SLOW_DOUBLE = 64  # the price of a double flop on a workstation's card, in single ones
_FAST_DOUBLE = 2
_MIXED_TARGETS = {"dense": 650, "Hermitian": 550, "narrow": 1400}
_HEADER = ["problem", "call", "single / n³", "double / n³", "single + 2 double", "single + 64 double", "error", "check"]


def _counted(device: Device, problem: Any, **options: Any) -> tuple[np.ndarray, float, float, str]:
    """X, the real flops over n³ in single and in double precision, and how X was checked."""
    found = []
    with logged_messages() as messages:
        if device.name == "cupy" and importlib.util.find_spec("hostcuda"):
            meter = importlib.import_module("hostcuda").flops
            before = meter.copy()
            found.append(qme_xp.solve(*map(device.put, problem), **options).X.get())
            single, double = (meter[name] - before[name] for name in ("single", "double"))
        else:
            options = {name: device.get(value) if name == "x0" else value for name, value in options.items()}
            flops = count_flops(lambda: found.append(qme_xp.solve(*problem, **options).X))
            single = flops["float32"] + 4 * flops["complex64"]
            double = flops["float64"] + 4 * flops["complex128"]
    is_refined = any(word in message for message in messages for word in ("refinement", "mixed: C", "guess: C"))
    size = len(found[0]) ** 3
    return found[0], single / size, double / size, "refinement" if is_refined else "bound"


def _row(device: Device, name: str, problem: Any, X: Any, call: str, target: Any = None, **options: Any) -> list[str]:
    """`target` is a price of double flops, and the most that the solve may cost at it."""
    found, single, double, check = _counted(device, problem, **options)
    price, most = target or (None, None)
    costs = [(each, single + each * double) for each in (_FAST_DOUBLE, _SLOW_DOUBLE)]
    cells = [goal(round(cost), most, most=True, unit="") if each == price else f"{cost:.0f}" for each, cost in costs]
    return [name, call, f"{single:.0f}", f"{double:.1f}", *cells, f"{error(found, X):.0e}", check]


def mixed(device: Device, n: int) -> None:
    """Flops in each precision, the check included, at four fifths of the order."""
    n = n * 4 // 5
    table(_HEADER, _planted_rows(device, n))
    table(["problem", "standard: single + 64 double", "mixed", "ratio", "difference in X"], _other_rows(device, n))


def _planted_rows(device: Device, n: int) -> Iterator[list[str]]:
    for name, most in _MIXED_TARGETS.items():
        problem, X = large_problem(name, n)
        row = partial(_row, device, name, problem, X)
        yield row("standard", (_FAST_DOUBLE, 340) if name == "narrow" else None)
        yield row("mixed", (_SLOW_DOUBLE, most), precision="mixed")
        if name == "dense":
            noise = np.random.default_rng(0).standard_normal(X.shape)
            yield row("x0 within 1e-9", (_FAST_DOUBLE, 100), x0=device.put(X * (1 + 1e-9 * noise)))
            yield row("x0 within 1e-2", x0=device.put(X * (1 + 1e-2 * noise)))


def _other_rows(device: Device, n: int) -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    H0 = gaussian(n, 1, rng)
    H1 = gaussian(n, 1, rng) + 1j * gaussian(n, 1, rng)
    problems = {
        "stochastic": examples.stochastic(n),
        "Example 1": examples.example1(n),
        "Example 2": examples.example2(n),
        **{f"lead, η = {eta}": (H1, H0 + H0.T - (0.3 + 1j * eta) * np.eye(n), H1.conj().T) for eta in (1e-1, 1e-6)},
    }
    for name, problem in problems.items():
        (X, *high, _), (Y, *low, _) = (_counted(device, problem, precision=p) for p in ("standard", "mixed"))
        standard, cost = (single + _SLOW_DOUBLE * double for single, double in (high, low))
        yield [name, f"{standard:.0f}", f"{cost:.0f}", goal(cost / standard, 1.05, most=True), f"{error(Y, X):.0e}"]


def orders(device: Device, n: int) -> None:
    """The same at four and eight times the order, where a bound that weakened with n would fail. It takes an hour."""

    def rows() -> Iterator[list[str]]:
        for order, names in ((4 * n, _MIXED_TARGETS), (8 * n, ["dense"])):
            for name in names:
                problem, X = large_problem(name, order)
                row = partial(_row, device, f"{name}, n = {order}")
                yield row(problem, X, "standard", (_FAST_DOUBLE, 340) if name == "narrow" else None)
                if name == "dense":
                    yield row([M.astype(np.float32) for M in problem], X, "float32")
                yield row(problem, X, "mixed", (_SLOW_DOUBLE, _MIXED_TARGETS[name]), precision="mixed")

    table(_HEADER, rows())
