"""What success means. The thresholds that all checks share are here, and so is the only code that grants it."""

import math
from typing import NamedTuple

from qme_backends import Array, Backend

from .._linalg import first_that_holds
from .results import Status

PROMISE = 4  # success means a relative error below this many √eps, or √tol
LOOSEST_PROMISE = 0.5  # however loose tol is, X keeps a correct bit
RESERVE = 0.5  # the share of the promise that is kept back for the error of the error itself
ROUNDING = 32  # an NRes below this many eps is as small as it gets
TOLERABLE = 1000  # one whose error has been measured passes below this many
POLISHED = 2**17  # an error bound above this many n² eps is worth a correction, though it keeps the promise
CONTRACTION = 0.5  # the rate at which the bound's fixed-point map must contract
MEASURED = 0.6  # corrections stop below eps to this power, where the next would be lost in rounding
MAX_CORRECTIONS = 24  # near a narrow gap Newton's method gains one bit a step at first
SHRINKING = 0.75  # and so its corrections halve. Those that shrink by less than this are rounding
LAST_DIGIT = 0.75  # precision="extra" fails unless its last correction was below eps to this power


_SCALED_TOL = 100  # times tol, for the residual in scaled units. It matters only where bad units blind the other
RESIDUAL_ROUNDING = 2  # in eps, relative to the size of the terms


class Residual(NamedTuple):
    """NRes in the caller's units, and in the scaled ones, where small rows and columns cannot hide."""

    given: Array
    scaled: Array

    def below(self, limit: float) -> Array:
        if self.given is self.scaled:
            return self.given < limit
        return (self.given < limit) & (self.scaled < limit)

    def meets(self, tol: float) -> Array:
        """The paper's stopping rule."""
        return (self.given < tol) & (self.scaled < _SCALED_TOL * tol)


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


def is_small(demand: Demand, residual: Residual, noise: float = TOLERABLE) -> Array:
    """Whether X solves the equation. That does not make it accurate, or minimal."""
    if demand.tol is None:
        return residual.below(noise * demand.eps)
    return residual.meets(demand.tol)


def accepts(demand: Demand, residual: Residual, error: Array, noise: float = TOLERABLE) -> Array:
    """The test of success. A finite `error` is a distance from the *minimal* solvent."""
    return is_small(demand, residual, noise) & (error <= demand.acceptable_error)


def grant(be: Backend, accepted: Array, failure: Array | Status) -> Array:
    """The status of each member."""
    return first_that_holds(be, [(accepted, Status.CONVERGED)], failure)
