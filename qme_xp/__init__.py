"""The verified minimal solvent of A X² + B X + C = 0, on NumPy, CuPy and JAX."""

from . import examples, qbd, vibration
from ._assess import Assessment, assess
from ._banded import solve_banded
from ._certify import Certificate, certify
from ._plot import plot_history
from ._solution import Solution, SolveError, Status
from ._solve import solve

__version__ = "0.1.0"

__all__ = [
    "Assessment",
    "Certificate",
    "Solution",
    "SolveError",
    "Status",
    "assess",
    "certify",
    "examples",
    "plot_history",
    "qbd",
    "solve",
    "solve_banded",
    "vibration",
]
