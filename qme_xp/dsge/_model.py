"""What `solve` returns."""

from dataclasses import dataclass
from enum import IntEnum

from qme_backends import Array

from .._equation.results import Result, describe, tally


class Verdict(IntEnum):
    """Whether a model has exactly one stable solution."""

    DETERMINATE = 0
    INDETERMINATE = 1
    NO_STABLE_SOLUTION = 2
    RANK_FAILURE = 3
    UNDECIDED = 4


@dataclass(frozen=True, repr=False, eq=False)
class Model(Result):
    """The solution ``y = P y₋ + Q e``. P and Q are NaN unless the model is determinate.

    Attributes
    ----------
    P : (..., n, n) array
    Q : (..., n, k) array, or None without `shock`
    verdict : integer array
        A `Verdict` for each member.
    stable : integer array
        How many of the 2n roots lie within the threshold, of which n are needed; −1 if they were not counted.
    success : boolean array
        Whether the verdict is ``DETERMINATE``.
    """

    P: Array
    Q: Array | None
    verdict: Array
    stable: Array
    success: Array

    def __repr__(self) -> str:
        return f"Model({tally(self.verdict, Verdict)}{describe('P', self.P)}, {describe('Q', self.Q)})"
