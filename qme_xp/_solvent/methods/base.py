"""What the driver asks of a method."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

from qme_backends import Array, Backend

from ..._linalg import full, real_dtype
from ..problem import Problem
from ..proposal import Proposal


class Progress(NamedTuple):
    """What a callback is given after each step."""

    iteration: int
    X: Array


class Control(NamedTuple):
    """When to stop, and what to report on the way."""

    tol: float | None = None
    max_iter: int | None = None
    history: bool = False
    callback: Callable[[Progress], object] | None = None

    @property
    def needs_iterates(self) -> bool:
        """Whether X has to be formed after every step."""
        return self.tol is not None or self.history or self.callback is not None

    def blank_history(self, be: Backend, B: Array, cap: int) -> Array | None:
        """For a method that takes at most `cap` steps unless `max_iter` says otherwise."""
        if not self.history:
            return None
        length = cap if self.max_iter is None else self.max_iter
        return full(be, (*B.shape[:-2], length), math.nan, real_dtype(be, B))


class Method(ABC):
    """A way to propose an X. A subclass is a frozen dataclass, so that a compiled solve is found again by it."""

    takes_guess: ClassVar[bool] = False
    """Whether it starts from `problem.guess`, if there is one."""

    reads_values: ClassVar[bool] = False
    """Whether it chooses its steps by the values that it finds, so that it cannot be compiled whole."""

    @abstractmethod
    def propose(self, be: Backend, problem: Problem, control: Control) -> Proposal:
        """An X for `problem.scaled`."""
