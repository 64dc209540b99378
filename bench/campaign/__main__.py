"""Count right answers, refusals and wrong successes over problems with known answers.

The exit status is 1 after a wrong success, after a refusal that a section does not allow, and after a full run in which
some strategy settled nothing, or some section refused too many of the problems that plain SciPy solves.
"""

import argparse
import math
import multiprocessing
import os
import sys

from tests.campaign.results import Section, needless_share
from tests.campaign.sections import SECTIONS
from tests.campaign.strategies import idle_strategies

from . import tasks
from .report import Report, line


def _size(sections: list[Section]) -> int:
    return sum(len(section.seeds) * section.problems_per_seed for section in sections)


def _parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.campaign", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="section", help=f"by default all: {', '.join(SECTIONS)}")
    parser.add_argument("--count", type=int, help="about how many problems to solve; the sections keep their shares")
    parser.add_argument("--first-seed", type=int, help="where each section starts, in place of its own first seed")
    parser.add_argument("--no-jax", action="store_true", help="leave out the sections that need JAX")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    args = parser.parse_args(arguments)
    if unknown := [name for name in args.sections if name not in SECTIONS]:
        parser.error(f"no section is called {unknown[0]!r}; there are {', '.join(SECTIONS)}")
    if args.count is not None and args.count < 1:
        parser.error("--count must be at least 1")
    if args.no_jax and args.sections and all(SECTIONS[name].needs_jax for name in args.sections):
        parser.error("--no-jax leaves no section to run")
    return args


def main(arguments: list[str] | None = None) -> int:
    args = _parse(arguments)
    sections = [SECTIONS[name] for name in dict.fromkeys(args.sections or SECTIONS)]
    if args.no_jax:
        sections = [section for section in sections if not section.needs_jax]
    scale = 1 if args.count is None else args.count / _size(sections)

    work = []
    for section in sections:
        first = section.seeds.start if args.first_seed is None else args.first_seed
        work += tasks.split(section, range(first, first + math.ceil(scale * len(section.seeds))))

    report = Report()
    failures = 0
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the processes would only get in each other's way
    with multiprocessing.get_context("spawn").Pool(args.processes) as pool:
        for harvest in pool.imap_unordered(tasks.run, work):
            report.add(harvest)
            for result in filter(SECTIONS[harvest.section].fails_on, harvest.results):
                print(line(harvest.section, result), file=sys.stderr, flush=True)
                failures += 1
    report.show()

    if scale >= 1:
        for section in sections:
            if needless_share(report.results[section.name]) > section.most_needless:
                print(f"the section {section.name!r} refused too much of what SciPy solves", file=sys.stderr)
                failures += 1
    is_full = not args.sections and scale >= 1
    if is_full:
        for strategy in idle_strategies(report.settled):
            print(f"the strategy {strategy!r} settled nothing, so the campaign does not test it", file=sys.stderr)
            failures += 1
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
