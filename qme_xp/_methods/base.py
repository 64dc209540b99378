"""What the driver asks of a method."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from qme_backends import Array, Backend

from .._equation import Problem
from .._matrix import epsilon


class Estimate(NamedTuple):
    """An iterate, and what the method can offer to judge it by."""

    X: Array
    solve: Callable[[Array], Array] | None = None  # solves with A X + B; from the methods that double
    error: Callable[[Array], Array] | None = None  # the norm of Newton's correction for a residual, where that is cheap


class Method(ABC):
    """An iteration on `problem.scaled`. A member that has converged must stay so under further steps."""

    takes_guess: ClassVar[bool] = False

    doubles: ClassVar[bool] = False
    """Whether step k works with the roots' 2ᵏ-th powers, so that convergence shows a gap between them."""

    default_steps: ClassVar[int] = 1000
    """The cap for a method that does not double."""

    @abstractmethod
    def init(self, be: Backend, problem: Problem, start: Any) -> Any:
        """The first state. `start` is the guess, or whatever else the method was chosen with, or None."""

    @abstractmethod
    def step(self, be: Backend, problem: Problem, state: Any) -> tuple[Any, Array]:
        """The next state, and the relative error that remains in it: not finite after a breakdown.

        The old state may be overwritten.
        """

    @abstractmethod
    def finish(self, be: Backend, problem: Problem, state: Any) -> Estimate:
        """The iterate that the state stands for."""

    def finish_dual(self, be: Backend, problem: Problem, state: Any) -> Estimate | None:
        """The dual equation's iterate, if the state has it too."""
        return None


def doubling_error(be: Backend, X: Array, update: Array, coupling: Array) -> Array:
    """The error left after a doubling step, from its relative `update` of X and its `coupling` ‖W A‖ ‖W C‖.

    The next update is about this one times the coupling. An update can vanish with no gap between the roots,
    so the coupling must be small by itself; as a product of Frobenius norms it overstates by up to n. One that
    grows without bound counts as a breakdown.
    """
    least = coupling / min(X.shape[-1], 1000)
    error = coupling * be.select(update < least, least, update)
    return be.select(coupling < epsilon(be, X) ** -2, error, math.inf)
