"""What a check says of an X."""

import math
from typing import NamedTuple

from qme_backends import Array, Backend

from .._batch import Status
from .._linalg import first_that_holds, has, scalars
from .problem import Problem, is_finite
from .proposal import Stop


class Verdict(NamedTuple):
    """The verifier's word on an X, so far."""

    X: Array  # in the caller's units
    status: Array
    residual: Array  # NRes in the caller's units
    error: Array  # relative, from the minimal solvent; infinite while that is unknown
    needs_measuring: Array  # the bound could not decide
    needs_signs: Array  # X has passed, and is accepted once its signs and zeros are restored


def refusal(be: Backend, X: Array, status: Array, residual: Array) -> Verdict:
    """A verdict that is no success, and waits for nothing."""
    no = scalars(be, X, False, be.xp.bool)
    return Verdict(X, status, residual, error=scalars(be, X, math.inf), needs_measuring=no, needs_signs=no)


def failure_after(be: Backend, problem: Problem, stop: Array) -> Array:
    """The status of a method's X until it is accepted."""
    is_sound = is_finite(problem.given)
    if problem.guess is not None:
        is_sound = is_sound & (be.norm_inf(problem.guess) < math.inf)
    cases = [
        (~is_sound, Status.NONFINITE_INPUT),
        (has(stop, Stop.SETTLED), Status.INACCURATE),
    ]
    return first_that_holds(be, cases, stop)
