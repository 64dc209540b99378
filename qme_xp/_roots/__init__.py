"""The eigenpairs of the quadratic: all of them, or a few of a sparse one."""

from .check import Spectrum, condition_at, judge_pairs, rounding_level
from .driver import eigenpairs
from .few_check import tidied
from .few_driver import nearest_first
from .few_interface import by_arnoldi, read_few
from .interface import Roots, fits_in, roots
from .quadratic import Quadratic
from .sparse_quadratic import SparseQuadratic
from .staircase import Pairs
