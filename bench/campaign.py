"""Count right answers, refusals and wrong successes over problems with known answers: python -m bench.campaign."""

import argparse
import functools
import multiprocessing
import os
import sys
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import qme_xp

from . import fields, planted
from .harness import Device, table
from .planted import DTYPES, SOLVABLE, UNSOLVABLE, Case
from .rivals import qz

KINDS = (*SOLVABLE, *UNSOLVABLE, *fields.KINDS)
_SLOW = ("ribbon", "topological wire", "stiff queue")  # their answers come from mpmath
_SHARES = np.array([0.1 if kind in _SLOW else 1 for kind in KINDS])
ORDERS = (2, 3, 5, 8, 12)
OUTCOMES = ("right", "rightly refused", "refused, as by QZ", "refused, but QZ solves", "wrong success")
MODES = ("alone", "batch", "JAX eager", "JAX jit")
GROUP = 4  # problems of one kind, order and dtype


class Result(NamedTuple):
    seed: int
    kind: str
    dtype: str
    outcome: str
    error: float


def draw(seed: int, orders: tuple[int, ...] | None) -> tuple[str, list[Case]]:
    rng = np.random.default_rng(seed)
    kind = str(rng.choice(KINDS, p=_SHARES / _SHARES.sum()))
    dtype = str(rng.choice(DTYPES[1::2] if kind in fields.LEADS else DTYPES))
    n = int(rng.choice(orders or ORDERS))
    if orders is None and rng.random() < 0.02:  # structure is looked for from n = 32, and low rank from 96
        n = (
            int(rng.choice([33, 50, 100, 200], p=[0.6, 0.25, 0.1, 0.05]))
            if kind in fields.LEADS
            else n
            if kind in fields.KINDS
            else 33
        )
    make = fields.case if kind in fields.KINDS else planted.case
    return dtype, [make(GROUP * seed + i, kind, n, dtype) for i in range(GROUP)]


def judge(case: Case, X: np.ndarray, success: bool) -> tuple[str, float]:
    """A right answer is within 4 √eps, in the problem's natural units."""
    bound = 4 * np.finfo(X.dtype).eps ** 0.5
    if case.solvent is None:
        return "wrong success" if success else "rightly refused", np.nan
    if success:
        return "right" if (error := case.error(X)) < bound else "wrong success", error
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            error = case.error(qz(*case.coefficients))
    except ValueError:
        error = np.inf
    return "refused, but QZ solves" if error < bound else "refused, as by QZ", error


def outcomes(
    seeds: range,
    device: Any,
    orders: tuple[int, ...] | None = None,
    *,
    batch: bool = False,
    solve: Any = None,
    **options: Any,
) -> Iterator[Result]:
    solve = solve or functools.partial(qme_xp.solve, throw=False, **options)
    for seed in seeds:
        dtype, group = draw(seed, orders)
        problems = [case.coefficients for case in group]
        solutions = [
            solve(*map(device.put, p)) for p in ([map(np.stack, zip(*problems, strict=True))] if batch else problems)
        ]
        X, success = (np.array([device.get(solution[field]) for solution in solutions]) for field in (0, 3))
        for case, *found in zip(group, X.reshape(-1, *X.shape[-2:]), success.ravel(), strict=True):
            yield Result(seed, case.kind, dtype, *judge(case, *found))


@functools.cache
def _jitted() -> Any:
    import jax

    return jax.jit(functools.partial(qme_xp.solve, throw=False))


def _work(task: tuple[str, range, dict]) -> tuple[str, list[Result]]:
    mode, seeds, options = task
    if not mode.startswith("JAX"):
        return mode, list(outcomes(seeds, Device("numpy"), batch=mode == "batch", **options))
    # Each order is compiled anew, so JAX gets one.
    return mode, list(outcomes(seeds, Device("jax"), (4,), solve=_jitted() if mode == "JAX jit" else None, **options))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--no-jax", action="store_true")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    args = parser.parse_args()

    shares = dict(zip(MODES, (0.5, 0.5, 0, 0) if args.no_jax else (0.45, 0.45, 0.05, 0.05), strict=True))
    tasks, seed = [], args.first_seed
    for mode, share in reversed(shares.items()):
        end = seed + round(share * args.count / GROUP)
        size = end - seed + 1 if mode.startswith("JAX") else 100
        tasks += [(mode, range(first, min(first + size, end)), {}) for first in range(seed, end, size)]
        seed = end

    counts: dict[str, Counter] = defaultdict(Counter)
    errors = defaultdict(list)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool(args.processes) as pool:
        for mode, results in pool.imap_unordered(_work, tasks):
            traced = mode == "JAX jit"
            for result in results:
                for row in (mode,) if traced else (result.kind, mode, "all eager"):
                    counts[row][result.outcome] += 1
                if result.outcome == "right":
                    errors[result.dtype].append(result.error)
                elif result.outcome == OUTCOMES[4] or (result.outcome == OUTCOMES[3] and not traced):
                    print(mode, result, file=sys.stderr, flush=True)

    rows = (*KINDS, *MODES[:3], "all eager", MODES[3])
    table(["problems", *OUTCOMES], [[row, *(counts[row][outcome] for outcome in OUTCOMES)] for row in rows])
    spread = [[dtype, *(f"{q:.0e}" for q in np.quantile(errors[dtype], [0.5, 0.99, 1]))] for dtype in sorted(errors)]
    table(["dtype", "median error", "99%", "largest"], spread)
    return int(any(counts["all eager"][outcome] for outcome in OUTCOMES[3:]) or counts[MODES[3]][OUTCOMES[4]] > 0)


if __name__ == "__main__":
    sys.exit(main())
