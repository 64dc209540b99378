"""What a method hands to the check."""

from enum import IntEnum
from typing import NamedTuple

from qme_backends import Array, Solver

from .._batch import Status
from .._linalg import LowRank


class Stop(IntEnum):
    """Why a method stopped. Each failure has the code of the status that it becomes if X is not accepted."""

    SETTLED = 0  # by the method's own measure, which shows nothing
    AT_MAX_ITER = Status.MAX_ITER.value
    BROKE_DOWN = Status.BREAKDOWN.value
    FOUND_NO_GAP = Status.NO_GAP.value
    NOT_M_MATRIX = Status.NOT_M_MATRIX.value


class Proposal(NamedTuple):
    """An X that nobody has checked yet. An iteration gives the first two fields, and its loop adds the others."""

    X: Array | LowRank  # in scaled units, unless the method does not feel units
    solve: Solver | None = None  # multiplies by an approximate inverse of A X + B. A poor one only widens the bound
    stop: Array = None  # a `Stop` for each member
    steps: Array = None
    history: Array | None = None
    dual: "Proposal | None" = None  # for the dual equation, where the same iteration gave one
