"""The verified minimal solvent of A X² + B X + C = 0, on NumPy, CuPy, JAX and PyTorch."""

import sys

from . import dsge, examples, leads, qbd, vibration
from ._api.assess import Assessment, assess
from ._api.banded import solve_banded
from ._api.certify import Certificate, certify
from ._api.plot import plot_history
from ._api.roots import Roots, roots
from ._api.solve import solve
from ._api.stein import solve_stein
from ._api.structure import structure_of
from ._equation.results import Solution, SolveError, Status
from ._equation.structure import Structure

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
    "vibration",
]

# A pickle names the module of each class. Those of release 0.1 find theirs here.
for _name in ("_assess", "_certify", "_solution"):
    sys.modules[f"{__name__}.{_name}"] = sys.modules[__name__]
sys.modules[f"{__name__}._driver"] = sys.modules[f"{__name__}._methods.loop"]
