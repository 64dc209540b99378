"""The minimal solvent of dense coefficients. `driver` is the place to start reading."""

from . import progress
from .check.clearance import clearance
from .check.contraction import Sizes, geometric_series, radius
from .check.powers import by_products
from .check.signs import reachable
from .companion import SchurForm, companion, inverted_companion, is_singular, ordered_qz
from .dense import Solvents, nearest_solvent, solve_dense, solve_stack
from .derivative import sensitivity, tangents
from .detection import BAND_MIN_ORDER, find_structure, survey
from .driver import Climbed, Outcome
from .hypotheses import quotient_condition, real_conditions, triplet_of
from .messages import explain
from .methods import ITERATIONS, METHODS, MethodName
from .methods.loop import Control, Progress
from .methods.schur import inversion, inverted_schur
from .options import PRECISIONS, Options, Precision, working_set
from .problem import Equation, Norms, Problem, Units, equation, linear_factor
from .residual import residual_of, size_of_terms
from .scaling import Keep, equilibrate_thoroughly
from .structure import Assumption, AssumptionName, Columns, Structure
from .verdict import Verdict, refusal
