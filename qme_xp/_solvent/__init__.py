"""The minimal solvent of dense coefficients. `driver` is the place to start reading."""

from . import progress
from .check.contraction import CONTRACTION, Sizes, geometric_series, radius
from .check.distance import distance_to_instability
from .check.powers import by_products
from .check.signs import reachable
from .check.subspace import SubspaceNewton, halves
from .check.verdict import Verdict, accepts
from .companion import SchurForm, companion, inverted_companion, is_singular, ordered_qz
from .derivative import differentiable
from .detection import find_structure
from .driver import Verdicts, fall_back, first_attempt, minimal_solvent, set_up, solve_dense
from .hypotheses import quotient_condition, real_conditions, triplet_of
from .messages import cause_of_failure
from .methods import ITERATIONS, METHODS, MethodName
from .methods.base import Control, Progress
from .methods.guess import Guess
from .methods.schur import inversion, inverted_schur
from .options import PRECISIONS, SOLVE_MATRICES, Options, Precision, Task
from .problem import Equation, Norms, Problem, Units, equation, linear_factor
from .proposal import Stop
from .residual import Narrowing, Residual, exact_residual, residual_of, size_of_terms
from .scaling import Keep, balancing_units, equilibrate_thoroughly
from .strategies import Strategy, last_resorts, plan
from .structure import Assumption, AssumptionName, Columns, Structure
