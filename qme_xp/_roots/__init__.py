"""The eigenpairs of the quadratic: all of them, or a few of a sparse one."""

from .check import Spectrum, condition_at, judge_pairs, rounding_level
from .dense_forward import estimated
from .driver import eigenpairs
from .few_check import with_real_double_roots
from .few_interface import by_arnoldi, read_few
from .forward import Estimate, newton_step, warn_of_lost_digits
from .interface import Roots, fits_in, roots
from .quadratic import Quadratic
from .rigid import stores_no_energy
from .sparse_quadratic import SparseQuadratic
from .staircase import Pairs
