"""What the loop asks of a method, and what the doubling methods share."""

import math
from abc import ABC, abstractmethod
from functools import cache
from typing import Any, ClassVar, NamedTuple

from qme_backends import Array, Backend

from ..._linalg import each, epsilon, larger
from ..problem import Problem, linear_factor
from ..proposal import Evidence, Factors

_MOST_OVERSTATEMENT = 1000  # that is allowed for in a coupling, so that one near 1 never counts as small


class Iterate(NamedTuple):
    """An X in scaled units, and the by-products that help to verify it."""

    X: Array
    evidence: Evidence | None


class Method(ABC):
    """An iteration on `problem.scaled`. A member that has converged must stay so under further steps.

    A subclass is a frozen dataclass, so that a compiled solve is found again by it.
    """

    takes_guess: ClassVar[bool] = False
    """Whether it starts from `problem.guess`, if there is one."""

    doubles: ClassVar[bool] = False
    """Whether step k works with the roots' 2ᵏ-th powers."""

    reads_values: ClassVar[bool] = False
    """Whether it steers by what it finds, so that it cannot be compiled whole. Its errors are then host arrays."""

    default_steps: ClassVar[int] = 1000
    """The cap for a method that does not double."""

    @property
    def can_show_no_gap(self) -> bool:
        """Whether doubling to its limit says something of the roots, and not of an assumption that was false."""
        return self.doubles

    @abstractmethod
    def init(self, be: Backend, problem: Problem) -> Any:
        """The first state."""

    @abstractmethod
    def step(self, be: Backend, problem: Problem, state: Any) -> tuple[Any, Array]:
        """The next state, and the relative error that remains in it: not finite after a breakdown.

        The old state may be overwritten.
        """

    @abstractmethod
    def finish(self, be: Backend, problem: Problem, state: Any) -> Iterate:
        """The iterate that the state stands for."""

    def finish_dual(self, be: Backend, problem: Problem, state: Any) -> Iterate | None:
        """The dual equation's iterate, if the state has it too."""
        return None


def with_late_factors(be: Backend, problem: Problem, X: Array) -> Iterate:
    """For a method that has not factored A X + B on its way. That is done if the verifier asks."""
    factor = cache(lambda: be.factor(linear_factor(be, problem.scaled, X)))
    return Iterate(X, Factors(solve=lambda b: factor()(b)))


class Levels(NamedTuple):
    """Reciprocal powers of two."""

    first: Array
    second: Array


def levelling(be: Backend, first: Array, second: Array) -> Levels:
    """The factors that bring two matrices of sizes `first`² and `second`² together.

    For a member of a batch that has diverged they are zero, so that it stops where it would have stopped alone.
    """
    s = be.power_of_two(second / first)
    if s.ndim == 0:
        return Levels(s, 1 / s)
    is_sound = first * second < _diverged(epsilon(be, s))
    return Levels(each(be.select(is_sound, s, 0.0)), each(be.select(is_sound, 1 / s, 0.0)))


def doubling_error(be: Backend, n: int, eps: float, update: Array, coupling: Array, rate: Array) -> Array:
    """The error left after a doubling step, from its relative `update` of X and its `coupling` ‖W A‖ ‖W C‖.

    The next update is about this one times the `rate`, which is at most the coupling. An update can vanish with no gap
    between the roots, so the coupling must be small by itself; as a product of Frobenius norms it overstates by up
    to n. One that grows without bound counts as a breakdown.
    """
    error = rate * larger(be, update, coupling / min(n, _MOST_OVERSTATEMENT))
    return be.select(coupling < _diverged(eps), error, math.inf)


def _diverged(eps: float) -> float:
    """A coupling from which no digit can come back."""
    return eps**-2
