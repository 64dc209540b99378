"""`solve`, `assess` and `certify`, and the choice between the banded and the dense solver."""

from .assess import Assessment, assess
from .certify import Certificate, certify, certify_call
from .dispatch import solve_equation
from .plot import plot_history, require_matplotlib
from .solve import checked_options, solve, solve_given
from .structure import assumption, structure_of, with_known_structure
