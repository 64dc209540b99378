"""The verified minimal solvent of A X² + B X + C = 0, on NumPy, CuPy and JAX."""

from . import examples
from ._solution import Solution, SolveError, Status
from ._solve import solve

__all__ = ["Solution", "SolveError", "Status", "examples", "solve"]
