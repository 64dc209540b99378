"""The engine, and its one door: the public functions and the fields import these names, and no module inside."""

from .._methods.loop import Control
from .band_route import try_band
from .banded import BandAnswer, solve_band
from .dense import nearest_solvent
from .door import Answer, solve_equation
from .eigenpairs import eigenpairs
from .few_roots import few_roots, nearest_first
from .options import PRECISIONS, Options, Precision, working_set
from .plan import QZ_MAX_ORDER
from .stein import solve_stein_equation

__all__ = [
    "PRECISIONS",
    "QZ_MAX_ORDER",
    "Answer",
    "BandAnswer",
    "Control",
    "Options",
    "Precision",
    "eigenpairs",
    "few_roots",
    "nearest_first",
    "nearest_solvent",
    "solve_band",
    "solve_equation",
    "solve_stein_equation",
    "try_band",
    "working_set",
]
