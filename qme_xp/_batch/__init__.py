"""What every public function shares: its arguments, chunks that fit in memory, and its statuses and errors."""

from . import arguments, log, memory
from .arguments import whole_number
from .call import FLUSHING, Call, public
from .chunks import Chunk
from .failures import NONFINITE_INPUT, Cause, members, report
from .host import FALLBACKS, Fallback, FallbackName, call_back, for_each_member
from .inputs import (
    are_constant,
    as_numbers,
    backend_for,
    broadcast,
    common_backend,
    common_dtype,
    common_shape,
    constant_value,
    convert,
    has_imaginary_part,
    require_concrete,
    require_finite,
    require_real,
)
from .masking import harmless_unless, nan_like, nan_unless, with_derivative_of
from .promise import (
    MAX_CORRECTIONS,
    PROMISE,
    REFINED,
    RESIDUAL_ROUNDING,
    ROUNDING,
    SHRINKING,
    TOLERABLE,
    Demand,
    Pending,
    grant,
    judge,
    underflows,
)
from .results import Result, Solution, SolveError, Status, describe, succeeded, tally
from .subnormals import Usage
