"""`qme-xp demo`: the paper's two tables and two figures, and its examples at a larger size."""

import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from qme_backends import Backend

from .. import examples
from .._batch import Solution
from .._solve import plot_history, solve
from .._solvent import MethodName
from .devices import open_backend
from .figures import IMAGES, check_figure_target, new_figure, save_figure

_METHODS: tuple[MethodName, ...] = ("da", "bl1", "bl1-du", "bl2", "bl2-du1", "bl2-du2")
_EXAMPLES = {1: (examples.example1, (30, 100)), 2: (examples.example2, (20, 100))}
_LARGE = 1000

_Table = dict[int, dict[str, Solution]]


def run(args: Namespace) -> int:
    be = open_backend(args.backend)
    targets = _figure_targets(args.plot)
    tables = {number: _table(be, number) for number in _EXAMPLES}

    print(f'n = {_LARGE}, method "auto"')
    for number, (example, _) in _EXAMPLES.items():
        solution, seconds = _timed(be, example(_LARGE))
        line = (
            f"Example {number}: {int(solution.iterations)} steps, {seconds:.2f} s, NRes {float(solution.residual):.1e}"
        )
        if example is examples.example2:
            error = np.abs(be.to_host(solution.X) - examples.example2_solvent(_LARGE)).max()
            line += f", {error:.1e} from the closed form"
        print(line, flush=True)

    for path, numbers in targets.items():
        figure = new_figure(9, 3.6 * len(numbers))
        for axes, number in zip(figure.subplots(len(numbers), 2, squeeze=False, sharey=True), numbers, strict=True):
            for ax, (n, solutions) in zip(axes, tables[number].items(), strict=True):
                plot_history(solutions, ax=ax).set_title(f"Example {number}, n = {n}")
        save_figure(figure, path)
    return 0


def _figure_targets(plot: Path | None) -> dict[Path, list[int]]:
    """Each image to draw, with the examples in it."""
    if plot is None:
        return {}
    if plot.suffix.lower() in IMAGES or (plot.suffix != "" and not plot.is_dir()):
        targets = {plot: list(_EXAMPLES)}
    else:
        plot.mkdir(parents=True, exist_ok=True)
        targets = {plot / f"qme-xp-example{number}.png": [number] for number in _EXAMPLES}
    for path in targets:
        check_figure_target(path)
    return targets


def _table(be: Backend, number: int) -> _Table:
    example, orders = _EXAMPLES[number]
    table: _Table = {n: {} for n in orders}
    print(f"Table {number}: Example {number}, stopping at NRes < 1e-12. The baselines are reconstructions.")
    print((" " * 8 + "".join(f"{f'n = {n}':>9}{'':20}" for n in orders)).rstrip())
    print("method  " + f"{'Iter':>9}{'CPU':>8}{'NRes':>12}" * len(orders))
    for method in _METHODS:
        line = f"{method:8}"
        for n in orders:
            solution, seconds = _timed(be, example(n), method, tol=1e-12)
            table[n][method] = solution
            line += f"{int(solution.iterations):9}{seconds:8.4f}{float(solution.residual):12.4e}"
        print(line, flush=True)
    print()
    return table


def _timed(
    be: Backend, problem: tuple[Any, ...], method: MethodName = "auto", tol: float | None = None
) -> tuple[Solution[None], float]:
    A, B, C = map(be.asarray, problem)
    start = time.perf_counter()
    solution = solve(A, B, C, method=method, tol=tol, history=tol is not None)
    return solution, time.perf_counter() - start
