"""The default solve beside its peers, and its growth with n."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import qme_xp
from qme_xp import examples
from tests.batch.peaks import peak_elements
from tests.flops import count_flops
from tests.public import load
from tests.reference import dense, heavy_queue, nres, qz
from tests.solvent.fields import wire

from .harness import RESULTS, Device, goal, race, seconds, table
from .rivals import algorithm_3_1, geconpy_kernels

ACCURACY = 1e-14


def without_zeros(problem: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
    """The same to rounding, but no inverse decays into subnormal numbers, which slow some processors down."""
    return problem[0], problem[1] - 1e-22, problem[2]


def _problems(n: int) -> Iterator[tuple[str, Any, float | None]]:
    """Each problem's name and coefficients, and how many times faster than gEconpy the solve should be."""
    yield "dense queue at load 0.999", heavy_queue(n), 8
    yield "wire, eta = 1e-8", wire(round((0.4 * n) ** 0.5), -5.5 + 1e-8j), 3
    yield "Example 1", examples.example1(n), 6
    yield "Example 1 at 2 n", examples.example1(2 * n), 15
    yield "spring chain", examples.spring_chain(n), 4
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))[0]
    yield "Example 1, turned", [(M + M.T) / 2 for M in (turn @ M @ turn.T for M in examples.example1(n))], 3.3
    yield "Example 2", examples.example2(n), 4
    yield "stochastic", examples.stochastic(n), 1.4
    yield "dense", dense(n), 1.3
    for name, target in [("nlevp_railtrack", 4), ("dsge_sw07", 1.3)]:
        data = load(name)
        if data is not None:
            yield name, [np.ascontiguousarray(data[key], data["B"].dtype) for key in "ABC"], target
    members = [examples.stochastic(8, seed=seed) for seed in range(2 * n)]
    yield f"{2 * n} stochastic, n = 8", [np.stack(M) for M in zip(*members, strict=True)], 4


def ours(device: Device, problem: Any, **options: Any) -> Callable[[], Any]:
    arrays = [device.put(M) for M in problem]
    return lambda: device.wait(qme_xp.solve(*arrays, **options).X)


def _gemm(device: Device, B: np.ndarray) -> Callable[[], Any]:
    M = device.put(np.random.default_rng(0).random(B.shape).astype(B.dtype))

    def call() -> Any:
        with device.be.scope():
            return device.wait(device.be.matmul(M, M))

    return call


def _contest(device: Device, problem: Any, own: dict, others: dict, rounds: int = 3) -> tuple[dict, dict]:
    """Times and residuals. An answer of ours that misses the accuracy is an error; a peer's is marked.

    The peers get the problem without zeros, so that no speed-up comes from their meeting subnormal numbers.
    """
    rivals = {name: partial(rival, *without_zeros(problem)) for name, rival in others.items()}
    times, results = race({**own, **rivals, "GEMM": _gemm(device, problem[1])}, rounds)
    residuals = {name: nres(*problem, device.get(results[name])) for name in own}
    if not max(residuals.values()) <= ACCURACY:
        raise AssertionError(f"NRes above {ACCURACY}: {residuals}")
    return times, residuals | {
        name: math.inf if results[name] is None else nres(*problem, results[name]) for name in rivals
    }


def _cell(times: dict, residuals: dict, name: str) -> str:
    return seconds(times[name]) + ("" if residuals[name] <= ACCURACY else f" (NRes {residuals[name]:.0e})")


def _speed_up(times: dict, kernels: dict, target: float, name: str = "auto") -> str:
    return goal(min(times[kernel] for kernel in kernels) / times[name], target) if kernels else "gEconpy is absent"


def peers(device: Device, n: int) -> None:
    """The default solve against the quicker of gEconpy's two kernels."""
    kernels = geconpy_kernels()

    def rows() -> Iterator[list[str]]:
        for name, problem, target in _problems(n):
            times, residuals = _contest(device, problem, {"auto": ours(device, problem)}, kernels, 3)
            cells = [_cell(times, residuals, contender) for contender in ("auto", *kernels)]
            yield [
                name,
                *cells,
                _speed_up(times, kernels, target),
                f"{times['auto'] / times['GEMM']:.0f}",
                f"{residuals['auto']:.0e}",
            ]

    table(["problem", "qme-xp", *kernels, "speed-up", "GEMMs", "NRes"], rows())


def methods(device: Device, n: int) -> None:
    """The default solve against the paper's own method and QZ."""

    def rows() -> Iterator[list[str]]:
        for name, problem, _ in _problems(n):
            if name.endswith(("2 n", "turned")):
                continue
            own = {method: ours(device, problem, method=method) for method in ("auto", "da")}
            plain = {"plain": algorithm_3_1} if name.startswith("Example") else {}
            times, residuals = _contest(device, problem, own, {"QZ": qz, **plain}, rounds=1)
            speed_up = (
                [_cell(times, residuals, "plain"), goal(times["plain"] / times["auto"], 3)] if plain else ["", ""]
            )
            yield [
                name,
                *(_cell(times, residuals, key) for key in ("auto", "da", "QZ")),
                *speed_up,
                seconds(times["GEMM"]),
            ]

    table(["problem", '"auto"', '"da"', "QZ", "plain Algorithm 3.1", "speed-up over plain", "one GEMM"], rows())


def jit(_: Device, n: int) -> None:
    """Example 1 under jax.jit with assume="hermitian", against gEconpy."""
    import jax

    device, kernels = Device("jax"), geconpy_kernels()
    compiled = jax.jit(lambda *arrays: qme_xp.solve(*arrays, assume="hermitian").X)

    def row(name: str, problem: Any) -> list[str]:
        arrays = [device.put(M) for M in problem]
        times, residuals = _contest(device, problem, {"jit": lambda: device.wait(compiled(*arrays))}, kernels)
        return [
            name,
            *(_cell(times, residuals, key) for key in ("jit", *kernels)),
            _speed_up(times, kernels, 1.3, "jit"),
        ]

    problems = {"Example 1": examples.example1(n)}
    table(["problem", "qme-xp under jit", *kernels, "speed-up"], (row(*item) for item in problems.items()))


def growth(device: Device, n: int) -> None:
    """Time, share of the GEMM rate and memory from n / 4 to 4 n, with a plot of time against n."""
    families = {"Example 1": examples.example1, "Example 2": examples.example2, "dense": dense}
    kernels, curves = geconpy_kernels(), {}

    def rows() -> Iterator[list[Any]]:
        for name, family in families.items():
            for order in (n // 4, n // 2, n, 2 * n, 4 * n):
                problem = without_zeros(family(order))
                others = kernels if order <= 2 * n else {}
                times, _ = _contest(
                    device, problem, {"auto": ours(device, problem)}, others, 2 if order <= 2 * n else 1
                )
                curves.setdefault((name, "qme-xp"), []).append((order, times["auto"]))
                if others:
                    curves.setdefault((name, "gEconpy"), []).append((order, min(times[key] for key in others)))
                solutions = []
                flops = count_flops(lambda: solutions.append(qme_xp.solve(*problem))).total()  # noqa: B023
                steps, gemms = int(solutions[0].iterations), times["auto"] / times["GEMM"]
                share, words = 100 * flops / (2 * order**3) / gemms, peak_elements(problem)
                rate = goal(share, 70, unit="%") if order == 2000 else f"{share:.0f}%"
                yield [
                    name,
                    order,
                    steps,
                    seconds(times["auto"]),
                    f"{gemms:.1f}",
                    f"{gemms / steps:.1f}",
                    rate,
                    goal(words, 10, most=True, unit=""),
                ]

    table(["problem", "n", "steps", "time", "GEMMs", "GEMMs a step", "of the GEMM rate", "peak / n²"], rows())
    _draw(curves, list(families))


def _draw(curves: dict, names: list[str]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    axes = dict(zip(names, figure.subplots(1, len(names), sharey=True), strict=True))
    for (name, solver), points in curves.items():
        axes[name].loglog(*zip(*points, strict=True), marker="o", label=solver)
    for name, ax in axes.items():
        orders = [order for order, _ in curves[name, "qme-xp"]]
        ax.set(title=name, xlabel="n")
        ax.set_xticks(orders, map(str, orders))
        ax.set_xticks([], minor=True)
        ax.grid(alpha=0.3)
    axes[names[0]].set_ylabel("seconds")
    axes[names[0]].legend()
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / "growth.png", dpi=100)
    print("\nDrawn in bench/results/growth.png")
