"""What a method hands to the verifier."""

from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

from qme_backends import Array, Solver

from .._batch import Status
from .._linalg import Thin
from .companion import SchurForm
from .hypotheses import Triplet


class Stop(IntEnum):
    """Why a method stopped. Each failure has the code of the status that it becomes if X is not accepted."""

    SETTLED = 0  # by the method's own measure, which proves nothing
    AT_MAX_ITER = Status.MAX_ITER.value
    BROKE_DOWN = Status.BREAKDOWN.value
    FOUND_NO_GAP = Status.NO_GAP.value
    NOT_ITS_KIND = Status.NOT_M_MATRIX.value


class LowRank(NamedTuple):
    """A, exactly, and the factors from which X was formed."""

    A: Thin
    X: Thin


class Factors(NamedTuple):
    """By-products of an iteration that save the verifier work. Poor ones make its bound large, not wrong."""

    solve: Solver  # multiplies by an approximate inverse Z of A X + B
    terms: Any = 0  # about how many powers it takes for ‖(Z A)ʲ‖ ‖Xʲ‖ to vanish
    low_rank: LowRank | None = None
    is_twin: bool = False  # A = C and X was formed as −Z C, so that −Z A is X


Evidence: TypeAlias = Factors | SchurForm | Triplet


class Proposal(NamedTuple):
    X: Array  # in scaled units, except with a `Triplet`, whose method does not feel units
    stop: Array  # a `Stop` for each member
    steps: Array
    evidence: Evidence | None = None  # without any, the verifier measures the error
    history: Array | None = None
    dual: "Proposal | None" = None  # for the dual equation, where the same iteration gave one
