"""What a section is, and what it reports."""

import enum
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple


class Outcome(enum.Enum):
    RIGHT = "right"
    RIGHTLY_REFUSED = "no solvent, refused"
    REFUSED = "refused"  # there is an answer
    NEARLY_NO_GAP = "refused, within rounding of no gap"
    WRONG = "wrong success"


class Finding(NamedTuple):
    outcome: Outcome
    error: float = math.nan  # of the library's answer, if it gave one and the right one is known
    scipy_solves: bool = False  # whether plain SciPy reaches the accuracy that we promise

    @property
    def is_needless_refusal(self) -> bool:
        return self.scipy_solves and self.outcome in (Outcome.REFUSED, Outcome.NEARLY_NO_GAP)


class Result(NamedTuple):
    seed: int
    kind: str
    dtype: str
    order: int
    call: str  # what was asked of the library, such as "tol=1e-06"
    finding: Finding


class Section(NamedTuple):
    name: str
    run: Callable[[int], Iterable[Result]]  # solves and judges the problems of one seed
    seeds: range  # those of a full run
    problems_per_seed: int = 1
    must_solve: bool = True  # whether one refusal of what SciPy solves fails the run
    most_needless: float = 0.01  # the share of what SciPy solves that a full run may refuse
    needs_jax: bool = False

    def fails_on(self, result: Result) -> bool:
        if result.finding.outcome is Outcome.REFUSED:
            return self.must_solve and result.finding.scipy_solves
        return result.finding.outcome is Outcome.WRONG


def needless_share(results: Iterable[Result]) -> float:
    """The share refused, among the problems that plain SciPy solves."""
    findings = [result.finding for result in results if result.finding.scipy_solves]
    return sum(finding.is_needless_refusal for finding in findings) / max(1, len(findings))


def describe(options: dict[str, object]) -> str:
    return ", ".join(f"{name}={value}" for name, value in options.items()) or "defaults"
