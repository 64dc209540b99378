"""The minimal solvent of A X² + B X + C = 0, on NumPy, CuPy, JAX and PyTorch."""

from . import _pickles, dsge, examples, leads, qbd, testing, vibration
from ._banded import solve_banded
from ._batch import Solution, SolveError, Status
from ._roots import Roots, roots
from ._solve import Assessment, Certificate, assess, certify, plot_history, solve, structure_of
from ._solvent import Structure
from ._stein import solve_stein

__version__ = "0.2.0"

__all__ = [
    "Assessment",
    "Certificate",
    "Roots",
    "Solution",
    "SolveError",
    "Status",
    "Structure",
    "assess",
    "certify",
    "dsge",
    "examples",
    "leads",
    "plot_history",
    "qbd",
    "roots",
    "solve",
    "solve_banded",
    "solve_stein",
    "structure_of",
    "testing",
    "vibration",
]

_pickles.keep_old_paths()
