"""What the caller asked."""

from typing import Literal, NamedTuple, get_args

from .._batch import RARE_STEP_MATRICES, Demand, Footprint
from .._linalg import EPS
from .check.bound import GRAMIAN_MAX_ORDER
from .methods import ITERATIONS, MethodName
from .methods.loop import Control
from .structure import Assumption, Structure

Precision = Literal["standard", "mixed", "extra", "entrywise"]
PRECISIONS = get_args(Precision)

# In n × n matrices. Each is above the peaks that `python -m bench memory` measures, with one to spare for LAPACK.
_OF_PRECISION = {"standard": 12, "mixed": 15, "entrywise": 24, "extra": 25}
_OF_METHOD = {"da": 18, "newton": 16}
_OF_DUAL = 3
_OF_WATCHING = 4  # the iterate and its residual at each step
_OF_GRAMIANS = 12  # with which the verifier bounds the error at small orders
_RESTING = 13  # between two rungs: the scaled equation, X and Y, and the copies of the members that need more work
_OF_HISTORY = 4  # copies of it, which is as long as the cap on the steps

_THIN_COLUMNS = 800  # of probes and their powers, at larger orders
_VECTORS = 40  # of norms and units
_SCALARS = 80
_RESULT_SCALARS = 6


class Options(NamedTuple):
    """They have been checked. No rung changes them."""

    method: MethodName = "auto"
    precision: Precision = "standard"
    assume: Assumption = "auto"
    constants: Structure | None = None  # what traced code knows of the coefficients that are not traced
    dual: bool = False
    control: Control = Control()
    throw: bool = False  # the engine never raises, but traced code, where nobody can, then puts NaN in a failed X
    may_use_host: bool = True  # False for a caller inside the library that has a better plan than QZ
    expects_collapse: bool = False  # whether a stack of small problems is to be watched for a loss of rank too
    expects_wild_units: bool = False  # as a model may have, which takes a second search for good ones

    @property
    def names_an_iteration(self) -> bool:
        return self.method in ITERATIONS

    @property
    def allows_band(self) -> bool:
        """Whether the solve is free to go by windows, which have no iterates of the whole X."""
        control = self.control
        counts_steps = control.max_iter is not None or control.history or control.callback is not None
        return self.method == "auto" and self.precision == "standard" and self.assume != "general" and not counts_steps

    def demand(self, eps: float) -> Demand:
        is_extra = self.precision == "extra"
        return Demand(
            eps=eps,
            tol=self.control.tol,
            # A method that was named returns its own iterate, unless the precision asks for corrections.
            may_correct=not self.names_an_iteration or self.precision != "standard",
            seeks_last_digit=is_extra,
            needs_last_digit=is_extra,
        )


def working_set(options: Options, n: int) -> Footprint:
    """What a solve of order n holds."""
    control = options.control
    matrices = max(_OF_PRECISION[options.precision], _OF_METHOD.get(options.method, 0))
    if options.dual:
        matrices += _OF_DUAL
    if control.is_watched:
        matrices += _OF_WATCHING

    history = 0.0
    if control.history:
        steps = control.cap(ITERATIONS.get(options.method, ITERATIONS["cr"]), EPS)
        history = (steps if control.max_iter is None else control.max_iter) / n**2
    small = _OF_GRAMIANS if n <= GRAMIAN_MAX_ORDER else _THIN_COLUMNS / n
    small += _VECTORS / n + _SCALARS / n**2 + _OF_HISTORY * history
    return Footprint(
        usual=matrices + small,
        resting=_RESTING + small,
        worst=max(matrices, _RESTING + RARE_STEP_MATRICES) + small,
        results=(2 if options.dual else 1) + _RESULT_SCALARS / n**2 + history,
    )
