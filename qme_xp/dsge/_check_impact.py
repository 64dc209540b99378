"""The check of a solution of (A X + B) Q = F."""

from qme_backends import Array, Backend, Solver

from .._batch import Demand
from .._linalg import epsilon, relative


def is_accurate(be: Backend, A: Array, B: Array, X: Array, F: Array, Q: Array, solve: Solver) -> Array:
    """Its residual is formed without A X + B, so the correction shows the rounding of that sum and of the solve."""
    misfit = F - be.matmul(A, be.matmul(X, Q)) - be.matmul(B, Q)
    return relative(be, solve(misfit), Q) <= Demand(epsilon(be, Q)).acceptable_error
