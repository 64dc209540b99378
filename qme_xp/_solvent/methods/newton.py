"""Newton's method (Higham and Kim, 2001)."""

from dataclasses import dataclass

from qme_backends import Array, Backend

from ..check.correction import newton_series
from ..problem import Problem, linear_factor
from ..residual import residual_matrix
from .fixed_point import FixedPoint


@dataclass(frozen=True)
class Newton(FixedPoint):
    """Each correction is summed by doubling, so the method breaks down at an X that is far from minimal."""

    default_steps = 100
    noise_power = 0.5  # the next correction would be its square

    def next(self, be: Backend, problem: Problem, X: Array, shared: None) -> Array:
        eq = problem.scaled
        return X + newton_series(be, eq.A, linear_factor(be, eq, X), X, residual_matrix(be, eq, X)).D
