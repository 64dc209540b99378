"""What success means: the thresholds that the checks share, and the status that follows from them."""

import math
from enum import IntEnum
from typing import NamedTuple

from qme_backends import Array, Backend

from .._linalg import epsilon, first_that_holds, flushes, norm_inf, smallest_normal
from .results import Status

PROMISE = 4  # success means a relative error below this many √eps, or √tol
LOOSEST_PROMISE = 0.5  # however loose tol is, X keeps a correct bit
RESERVE = 0.5  # the share of the promise that is kept back for the error of the error itself
ROUNDING = 32  # an NRes below this many eps is as small as it gets
TOLERABLE = 1000  # one whose error has been found by refinement passes below this many
RESIDUAL_ROUNDING = 2  # in eps, relative to the size of the terms

# Iterative refinement
REFINED = 0.6  # corrections stop below eps to this power, where the next would be lost in rounding
MAX_CORRECTIONS = 24  # near a narrow gap Newton's method gains one bit a step at first
SHRINKING = 0.75  # and so its corrections halve. Those that shrink by less than this are rounding


class Pending(IntEnum):
    """In place of a `Status`, between two steps of a check. No result holds it."""

    REFINEMENT = -1  # the error bound could not decide


class Demand(NamedTuple):
    """What the caller asked of the answer."""

    eps: float
    tol: float | None = None
    may_correct: bool = True  # whether a better X may take the place of the method's own
    seeks_last_digit: bool = False  # whether to correct until nothing changes
    needs_last_digit: bool = False  # and whether to refuse an X that does not get there

    @property
    def promise(self) -> float:
        """The relative error, in the Frobenius norm, that success guarantees."""
        tol = 0.0 if self.tol is None else self.tol
        return min(LOOSEST_PROMISE, PROMISE * math.sqrt(max(self.eps, tol)))

    @property
    def acceptable_error(self) -> float:
        return (1 - RESERVE) * self.promise


def grant(be: Backend, accepted: Array, failure: Array | Status) -> Array:
    """The status of each member."""
    return first_that_holds(be, [(accepted, Status.CONVERGED)], failure)


def judge(be: Backend, eps: float, residual: Array, error: Array, noise: float = TOLERABLE) -> Array:
    """The status of an answer with this normalised residual and this relative error."""
    accepted = (residual < noise * eps) & (error <= Demand(eps).acceptable_error)
    return grant(be, accepted, Status.INACCURATE)


def underflows(be: Backend, X: Array, source: Array) -> Array:
    """Whether what underflow takes from the entries of X could be √eps of it. X is zero only if `source` is."""
    eps = epsilon(be, X)
    rows, columns = X.shape[-2:]
    # Each entry loses less than the least number that the device has, and ‖X‖_F ≥ ‖X‖_∞ / √columns.
    loss = smallest_normal(be, X) * (1 if flushes(be, X) else eps)
    least = loss * math.sqrt(rows) * columns / math.sqrt(eps)
    return (norm_inf(be, X) < least) & (norm_inf(be, source) > 0)
