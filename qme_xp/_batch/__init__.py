"""What every public function shares: its arguments, chunks that fit in memory, and its statuses and errors."""

from . import arguments, log, memory
from .arguments import whole_number
from .batch import FLUSHING, Stacks, checked, prepare
from .chunks import Piece, in_pieces
from .failures import Cause, members, report
from .host import for_each_member
from .inputs import (
    as_numbers,
    backend_for,
    broadcast,
    common_backend,
    common_dtype,
    common_shape,
    convert,
    require_concrete,
    require_finite,
    require_real,
)
from .masking import harmless_unless, nan_like, nan_unless
from .memory import RARE_STEP_MATRICES, Footprint, Need
from .promise import (
    CONTRACTION,
    LAST_DIGIT,
    MAX_CORRECTIONS,
    MEASURED,
    POLISHED,
    PROMISE,
    RESIDUAL_ROUNDING,
    ROUNDING,
    SHRINKING,
    Demand,
    Residual,
    accepts,
    grant,
    is_small,
)
from .results import Result, Solution, SolveError, Status, describe, succeeded, tally
from .subnormals import Usage
from .underflow import underflows
