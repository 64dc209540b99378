"""The eigenpairs of the quadratic: all of them, or a few of a sparse one."""

from .check import Spectrum, backward_limit, condition_at, judge_pairs, rounding_level
from .dense_forward import estimated
from .derivative import differentiable_pairs, normalised
from .driver import eigenpairs
from .few_check import with_real_double_roots
from .few_interface import Few, by_arnoldi, read_few, sparse_coefficients
from .forward import Estimate, newton_step, warn_of_lost_digits
from .interface import Roots, fits_in, no_pairs, roots
from .quadratic import Quadratic
from .rigid import stores_no_energy
from .sparse_quadratic import SparseQuadratic
from .staircase import Pairs
