"""The one formatter of failures. Each field gives it its own messages."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple, TypeVar

import numpy as np

Code = TypeVar("Code", bound=IntEnum)

NONFINITE_INPUT = (
    "the input holds NaN or inf, or numbers that its device cannot use. Check how it was computed, and that it "
    "fits the dtype"
)

_LISTED = 8  # members that a message names


class Cause(NamedTuple):
    meaning: str  # what the code means, and what to try
    detail: str = ""  # what was found in the first member that has it


def report(
    codes: np.ndarray,
    names: type[Code],
    cause_of: Callable[[Code, tuple[int, ...]], Cause],
    noun: str = "batch members",
) -> str:
    """A line for each code other than zero, with the members that it concerns.

    `cause_of` is given the code, and the index of the first member that has it.
    """
    lines = []
    for value in np.unique(codes[codes != 0]).tolist():
        code = names(value)
        flags = codes == value
        first = tuple(np.argwhere(flags)[0].tolist())
        cause = cause_of(code, first)
        whose = "in the first, " if flags.sum() > 1 else ""
        detail = "" if cause.detail == "" else f" ({whose}{cause.detail})"
        lines.append(f"{code.name}{members(flags, noun)}{detail}: {cause.meaning}.")
    return "\n".join(lines)


def members(flags: np.ndarray, noun: str = "batch members") -> str:
    """Such as " in 2 of 5 batch members (at 0, 3)"; empty for a single problem."""
    if flags.ndim == 0:
        return ""
    indices = np.argwhere(flags)[:_LISTED].tolist()
    places = [str(index[0]) if flags.ndim == 1 else str(tuple(index)) for index in indices]
    more = ", ..." if flags.sum() > _LISTED else ""
    return f" in {flags.sum()} of {flags.size} {noun} (at {', '.join(places)}{more})"
