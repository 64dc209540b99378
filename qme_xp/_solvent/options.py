"""What the caller asked, and the memory that it takes."""

from typing import Literal, NamedTuple, get_args

from .._batch import Demand, Fallback, FallbackName
from .._linalg import EPS
from .detection import Scaler
from .methods import ITERATIONS
from .methods.base import Control
from .methods.loop import Iteration
from .scaling import equilibrate
from .structure import Assumption, Structure

Precision = Literal["standard", "mixed", "extra", "entrywise"]
PRECISIONS = get_args(Precision)

# In n × n matrices. Each is above the peaks that `python -m bench memory` measures, with one to spare for LAPACK.
_MATRICES = {"standard": 14, "mixed": 14, "extra": 14, "entrywise": 24}
SOLVE_MATRICES = _MATRICES["standard"]


class Options(NamedTuple):
    """They have been checked."""

    method: str = "auto"
    precision: Precision = "standard"
    assume: Assumption = "auto"
    constants: Structure | None = None  # what traced code knows of the coefficients that are not traced
    dual: bool = False
    fallback: FallbackName = "device"
    control: Control = Control()
    may_use_host: bool = True  # False for a caller inside the library that has a better plan than QZ
    may_use_band: bool = True  # False once the band has been tried, or for a problem that is known to be dense
    expects_low_rank: bool = False  # whether a stack of small problems is to be tried for rank compression too
    scale: Scaler = equilibrate

    @property
    def names_an_iteration(self) -> bool:
        return self.method in ITERATIONS

    @property
    def iteration(self) -> Iteration:
        return ITERATIONS[self.method if self.names_an_iteration else "cr"].iteration

    @property
    def allows_band(self) -> bool:
        """Whether the solve is free to go by windows, which have no iterates of the whole X."""
        control = self.control
        counts_steps = control.max_iter is not None or control.history or control.callback is not None
        is_default = self.method == "auto" and self.precision in ("standard", "mixed") and self.assume != "general"
        return self.may_use_band and is_default and not counts_steps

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

    def matrices(self, n: int) -> float:
        """The n × n matrices that a solve holds for each member at its peak."""
        matrices = _MATRICES[self.precision]
        if self.names_an_iteration:
            matrices = max(matrices, ITERATIONS[self.method].matrices)
        if self.dual:
            matrices += 3
        if self.control.needs_iterates:
            matrices += 4  # the iterate and its residual
        return matrices + 4 * self._history_length / n**2

    def results(self, n: int) -> float:
        """And those that it returns."""
        return (2 if self.dual else 1) + self._history_length / n**2

    @property
    def _history_length(self) -> int:
        if not self.control.history:
            return 0
        return self.iteration.cap(EPS) if self.control.max_iter is None else self.control.max_iter


class Task(NamedTuple):
    """All that is static in a solve."""

    options: Options
    structure: Structure
    demand: Demand
    is_eager: bool  # whether values can be read. It selects the fallbacks
    has_guess: bool = False

    @property
    def fallback(self) -> Fallback:
        # A traced QZ is a callback in any case.
        return Fallback.of("host" if self.options.method == "qz" else self.options.fallback, is_eager=self.is_eager)

    def dual(self) -> "Task":
        """The history and the callback are of X alone."""
        control = self.options.control._replace(history=False, callback=None)
        return self._replace(
            options=self.options._replace(dual=False, control=control), structure=self.structure.dual(), has_guess=False
        )
