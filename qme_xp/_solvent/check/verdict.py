"""What a check says of an X."""

import math
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from ..._batch import TOLERABLE, Demand, Solution, Status, succeeded
from ..._linalg import first_that_holds, full, has, norm_inf, scalars, unboxed
from ..problem import Problem, is_finite
from ..proposal import Proposal, Stop
from ..residual import Residual


class Verdict(NamedTuple):
    X: Array  # in the caller's units
    status: Array
    residual: Array  # NRes in the caller's units
    error: Array  # relative, from the minimal solvent; infinite while that is unknown
    log_ratio: Array  # an upper bound on log |zₙ / zₙ₊₁| for the roots beside the gap; NaN while that is unknown
    moduli: Array  # of those two roots, along the last axis; NaN unless a Schur form has found them

    # The method's record, which is passed on and shows nothing.
    stop: Array
    steps: Array
    history: Array | None = None
    dual: "Verdict | None" = None  # on Y, where the same iteration gave one

    def solution(self) -> Solution[Any]:
        status, steps, residual = map(unboxed, (self.status, self.steps, self.residual))
        return Solution(self.X, None, status, succeeded(status), steps, residual, self.history)

    def refused(self, be: Backend, status: Status) -> "Verdict":
        return self._replace(
            status=be.xp.full_like(self.status, status.value), error=be.xp.full_like(self.error, math.inf)
        )


def unchecked(be: Backend, problem: Problem, X: Array, proposal: Proposal) -> Verdict:
    """What is known of a proposal before it is looked at. X is its own, in the caller's units."""
    unknown = scalars(be, X, math.nan)
    return Verdict(
        X=X,
        status=failure_after(be, problem, proposal.stop),
        residual=unknown,
        error=scalars(be, X, math.inf),
        log_ratio=unknown,
        moduli=full(be, (*X.shape[:-2], 2), math.nan, unknown.dtype),
        stop=proposal.stop,
        steps=proposal.steps,
        history=proposal.history,
    )


def failure_after(be: Backend, problem: Problem, stop: Array) -> Array:
    """The status of a method's X if the check does not accept it."""
    is_sound = is_finite(problem.given)
    if problem.guess is not None:
        is_sound = is_sound & (norm_inf(be, problem.guess) < math.inf)
    cases = [
        (~is_sound, Status.NONFINITE_INPUT),
        (has(stop, Stop.SETTLED), Status.INACCURATE),
    ]
    return first_that_holds(be, cases, stop)


def accepts(demand: Demand, residual: Residual, error: Array, noise: float = TOLERABLE) -> Array:
    """The test of success. A finite `error` is a distance from the *minimal* solvent."""
    return residual.is_small(demand, noise) & (error <= demand.acceptable_error)
