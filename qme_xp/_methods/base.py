"""What the loop asks of a method."""

import math
from abc import ABC, abstractmethod
from functools import cache
from typing import Any, ClassVar, NamedTuple

from qme_backends import Array, Backend, Solver

from .._equation.matrix import Thin, each, epsilon, larger
from .._equation.problem import Problem, linear_factor


class Proposal(NamedTuple):
    """An iterate in scaled units, and the by-products that the verifier's `Evidence` is made of."""

    X: Array
    solve: Solver | None = None
    thin: tuple[Thin, Thin] | None = None
    solved: bool = False  # whether X is `solve` of −C


class Method(ABC):
    """An iteration on `problem.scaled`. A member that has converged must stay so under further steps."""

    takes_guess: ClassVar[bool] = False

    doubles: ClassVar[bool] = False
    """Whether step k works with the roots' 2ᵏ-th powers."""

    reads_values: ClassVar[bool] = False
    """Whether it steers by what it finds, so that it cannot be compiled whole. Its errors are then host arrays."""

    default_steps: ClassVar[int] = 1000
    """The cap for a method that does not double."""

    @abstractmethod
    def init(self, be: Backend, problem: Problem, guess: Array | None) -> Any:
        """The first state."""

    @abstractmethod
    def step(self, be: Backend, problem: Problem, state: Any) -> tuple[Any, Array]:
        """The next state, and the relative error that remains in it: not finite after a breakdown.

        The old state may be overwritten.
        """

    @abstractmethod
    def finish(self, be: Backend, problem: Problem, state: Any) -> Proposal:
        """The iterate that the state stands for."""

    def finish_dual(self, be: Backend, problem: Problem, state: Any) -> Proposal | None:
        """The dual equation's iterate, if the state has it too."""
        return None


def factor_on_demand(be: Backend, problem: Problem, X: Array) -> Solver:
    """The solver of A X + B, for a method that has not factored it on its way."""
    factor = cache(lambda: be.factor(linear_factor(be, problem.scaled, X)))
    return lambda b: factor()(b)


def levelling(be: Backend, first: Array, second: Array) -> tuple[Array, Array]:
    """Reciprocal powers of two that bring two matrices of sizes `first`² and `second`² together.

    For a member of a batch that has diverged they are zero, so that it stops where it would have stopped alone.
    """
    s = be.power_of_two(second / first)
    if not s.ndim:
        return s, 1 / s
    sound = first * second < epsilon(be, s) ** -2
    return each(be.select(sound, s, 0.0)), each(be.select(sound, 1 / s, 0.0))


def doubling_error(be: Backend, n: int, eps: float, update: Array, coupling: Array, rate: Array = None) -> Array:
    """The error left after a doubling step, from its relative `update` of X and its `coupling` ‖W A‖ ‖W C‖.

    The next update is about this one times a `rate`, which is at most the coupling. An update can vanish with no gap
    between the roots, so the coupling must be small by itself; as a product of Frobenius norms it overstates by up
    to n. One that grows without bound counts as a breakdown.
    """
    error = (coupling if rate is None else rate) * larger(be, update, coupling / min(n, 1000))
    return be.select(coupling < eps**-2, error, math.inf)
