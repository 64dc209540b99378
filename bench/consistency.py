"""The campaign's problems on every installed backend, through `qme_xp.testing.compare`.

Run it as `python -m bench.consistency`.
"""

import argparse
from collections import Counter
from functools import partial

import qme_xp
from qme_xp import Status, testing
from tests.campaign.gap import is_within_rounding_of_no_gap
from tests.campaign.problems import GROUP, draw

SOLVE = partial(qme_xp.solve, throw=False, fallback="host")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=4000, help="how many problems to draw")
    parser.add_argument("--orders", type=int, nargs="+", default=[4], help="JAX compiles each anew")
    parser.add_argument("--backends", nargs="+", help="by default all that are installed")
    args = parser.parse_args()

    backends = testing.chosen(args.backends)
    ran: Counter[str] = Counter()
    agreed: Counter[str] = Counter()
    for seed in range(args.count // GROUP):
        dtype, cases = draw(seed, tuple(args.orders))
        for case in cases:
            results = testing.compare(SOLVE, *case.coefficients, backends=backends).results
            statuses = {name: Status(int(solution.status)).name for name, solution in results.items()}
            ran.update(backend.name for backend in backends)
            agreed.update(name for name, status in statuses.items() if status == statuses["numpy"])
            if len(set(statuses.values())) > 1:
                is_borderline = is_within_rounding_of_no_gap(*case.coefficients)
                print(f"seed {seed}, {case.kind}, {dtype}: {statuses}; within rounding of no gap: {is_borderline}")

    print("| backend | problems | with NumPy's status |\n|---|---|---|")
    for name, count in ran.items():
        print(f"| {name} | {count} | {agreed[name]} |")


if __name__ == "__main__":
    main()
