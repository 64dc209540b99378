"""Newton's method."""

from dataclasses import dataclass

from qme_backends import Array, Backend

from .._accuracy.correction import correction
from .._equation.problem import Problem, linear_factor, residual
from .fixed_point import FixedPoint


@dataclass(frozen=True)
class Newton(FixedPoint):
    """Each correction is summed by doubling, so the method breaks down at an X that is far from minimal."""

    default_steps = 100
    noise = 0.5

    def next(self, be: Backend, problem: Problem, X: Array, fixed: None) -> Array:
        eq = problem.scaled
        return X + correction(be, eq.A, linear_factor(be, eq, X), X, residual(be, eq, X)).D
