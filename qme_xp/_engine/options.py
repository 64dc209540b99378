"""What the caller asked."""

from typing import Literal, NamedTuple, get_args

from .._accuracy.verdict import Demand
from .._equation.structure import Assumption, Structure
from .._methods import ITERATIONS, MethodName
from .._methods.loop import Control

Precision = Literal["standard", "mixed", "extra", "entrywise"]
PRECISIONS = get_args(Precision)

_MATRICES = {"standard": 12, "mixed": 15, "entrywise": 22, "extra": 24}  # above the peaks measured with dual=True


class Options(NamedTuple):
    """They have been checked, and nothing changes them on the way."""

    method: MethodName = "auto"
    precision: Precision = "standard"
    assume: Assumption = "auto"
    constants: Structure | None = None  # what traced code knows of the coefficients that are not traced
    dual: bool = False
    control: Control = Control()
    throw: bool = False  # the engine never raises, but traced code, where nobody can, then puts NaN in a failed X
    may_use_host: bool = True  # False for a caller inside the library that has a better plan than QZ
    expects_wild_units: bool = False  # whether traced code too is to search for good units as hard as an eager solve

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


def working_set(options: Options) -> int:
    """The n × n matrices that a solve may hold at once."""
    return _MATRICES[options.precision]
