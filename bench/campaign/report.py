"""Add the results up, and print the tables."""

from collections import Counter, defaultdict

import numpy as np

from tests.campaign.results import Outcome, Result, needless_share
from tests.campaign.strategies import STRATEGIES

from ..harness import table
from .tasks import Harvest


class Report:
    def __init__(self) -> None:
        self.results: dict[str, list[Result]] = defaultdict(list)  # by section
        self.seconds: dict[str, float] = defaultdict(float)
        self.settled: Counter[str] = Counter()

    def add(self, harvest: Harvest) -> None:
        self.results[harvest.section] += harvest.results
        self.seconds[harvest.section] += harvest.seconds
        self.settled.update(harvest.settled)

    def show(self) -> None:
        by_kind = defaultdict(list)
        by_call = defaultdict(list)
        for section, results in self.results.items():
            for result in results:
                by_kind[result.kind].append(result)
                by_call[f"{section}: {result.call}"].append(result)
        _show_outcomes("kind", by_kind)
        _show_outcomes("call", by_call)
        _show_outcomes("section", self.results)
        self._show_errors()
        table(["section", "seconds"], [[section, round(seconds)] for section, seconds in sorted(self.seconds.items())])
        named = sorted(self.settled.keys() - STRATEGIES)
        table(
            ["strategy", "problems settled"], [[strategy, self.settled[strategy]] for strategy in (*STRATEGIES, *named)]
        )

    def _show_errors(self) -> None:
        errors = defaultdict(list)
        for section, results in self.results.items():
            for result in results:
                if result.finding.outcome is Outcome.RIGHT:
                    errors[section, result.dtype].append(result.finding.error)
        rows = []
        for group in sorted(errors):
            quantiles = np.quantile(errors[group], [0.5, 0.99, 1])
            rows.append([*group, *(f"{quantile:.0e}" for quantile in quantiles)])
        table(["section", "dtype", "median error", "99%", "largest"], rows)


def line(section: str, result: Result) -> str:
    """One result, with all that it takes to find its problem again."""
    problem = f"{result.kind}, n = {result.order}, {result.dtype}, {result.call}"
    error = "" if np.isnan(result.finding.error) else f", error {result.finding.error:.1e}"
    return f"{section}, seed {result.seed} ({problem}): {result.finding.outcome.value}{error}"


def _show_outcomes(title: str, groups: dict[str, list[Result]]) -> None:
    rows = []
    for name in sorted(groups):
        counts = Counter(result.finding.outcome for result in groups[name])
        solved_by_scipy = sum(result.finding.scipy_solves for result in groups[name])
        share = f"{needless_share(groups[name]):.2%}"
        rows.append([name, *(counts[outcome] for outcome in Outcome), solved_by_scipy, share])
    table([title, *(outcome.value for outcome in Outcome), "SciPy solves", "of those, refused"], rows)
