"""Count right answers, refusals and wrong successes over planted problems: python -m bench.campaign."""

import argparse
import itertools
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

import qme_xp

from .harness import Device, add_backend_option, table
from .planted import DTYPES, SOLVABLE, UNSOLVABLE, case

ORDERS = (2, 3, 5, 8, 12) * 4 + (33,)  # structure is looked for from n = 32
OUTCOMES = ("right", "refused", "rightly refused", "wrong success")


def outcomes(seeds: range, device: Any, orders: tuple[int, ...] = ORDERS, **options: Any) -> Iterator[tuple]:
    """The seed, kind, dtype, outcome and error of each problem. A right answer has half its digits right."""
    for seed in seeds:
        rng = np.random.default_rng(seed)
        kind, dtype = str(rng.choice(SOLVABLE + UNSOLVABLE)), str(rng.choice(DTYPES))
        problem = case(seed, kind, int(rng.choice(orders)), dtype)
        solution = qme_xp.solve(*map(device.put, problem.coefficients), throw=False, **options)
        error = np.nan
        if not bool(solution.success):
            outcome = "rightly refused" if problem.solvent is None else "refused"
        elif problem.solvent is None:
            outcome = "wrong success"
        else:
            error = problem.error(device.get(solution.X))
            outcome = "right" if error < 4 * np.finfo(dtype).eps ** 0.5 else "wrong success"
        yield seed, kind, dtype, outcome, error


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add_backend_option(parser)
    parser.add_argument("--count", type=int, default=20_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--precision", default="standard")
    args = parser.parse_args()

    counts: dict[str, Counter] = defaultdict(Counter)
    errors = defaultdict(list)
    seeds = range(args.first_seed, args.first_seed + args.count)
    results = outcomes(seeds, Device(args.backend), method=args.method, precision=args.precision)
    for seed, kind, dtype, outcome, error in results:
        for row in (kind, "all"):
            counts[row][outcome] += 1
        if outcome == "right":
            errors[dtype].append(error)
        elif outcome == "wrong success" or (outcome == "refused" and args.method == "auto"):
            print(f"{outcome}: seed {seed}, {kind}, {dtype}, error {error:.1e}", file=sys.stderr)

    kinds = itertools.chain(SOLVABLE, UNSOLVABLE, ["all"])
    table(["kind", *OUTCOMES], [[kind, *(counts[kind][outcome] for outcome in OUTCOMES)] for kind in kinds])
    spread = [[dtype, *(f"{q:.0e}" for q in np.quantile(errors[dtype], [0.5, 0.99, 1]))] for dtype in sorted(errors)]
    table(["dtype", "median error", "99%", "largest"], spread)
    return 1 if counts["all"]["wrong success"] else 0


if __name__ == "__main__":
    sys.exit(main())
