"""What a section is, and what it reports."""

import enum
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple


class Outcome(enum.Enum):
    RIGHT = "right"
    RIGHTLY_REFUSED = "no solvent, refused"
    REFUSED = "refused"  # there is an answer, and no other solver was tried
    TOO_HARD = "refused, and QZ fails"
    NEARLY_NO_GAP = "refused, within rounding of no gap"
    MISSED = "refused, but QZ solves"
    WRONG = "wrong success"


class Finding(NamedTuple):
    outcome: Outcome
    error: float = math.nan  # of the library's answer, if it gave one and the right one is known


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
    must_solve: bool = True  # whether a refusal of what QZ solves fails the run
    needs_jax: bool = False

    def fails_on(self, result: Result) -> bool:
        if result.finding.outcome is Outcome.MISSED:
            return self.must_solve
        return result.finding.outcome is Outcome.WRONG


def describe(options: dict[str, object]) -> str:
    return ", ".join(f"{name}={value}" for name, value in options.items()) or "defaults"
