"""What a solve returns or raises."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from qme_backends import Array, Backend, backend_of


class Status(IntEnum):
    """How the solve of one problem ended."""

    CONVERGED = 0
    MAX_ITER = 1
    NONFINITE_INPUT = 2
    BREAKDOWN = 3
    NO_GAP = 4
    CRITICAL = 5
    NOT_MINIMAL = 6
    NO_SOLVENT = 7
    INACCURATE = 8
    NO_DUAL = 9
    NO_DECAY = 10
    NOT_M_MATRIX = 11
    POLE = 12


class Solution(NamedTuple):
    """The result of a solve. It is immutable and a JAX pytree, and its scalars have the batch shape.

    Attributes
    ----------
    X : array
        The minimal solvent, ``(..., n, n)``.
    Y : array or None
        The minimal solvent of the dual equation, if it was asked for.
    status : integer array
        A `Status` for each member.
    success : boolean array
        Whether the status is ``CONVERGED``: X is minimal, and its error is within the documented bound.
    iterations : integer array
        Steps of the method, without those of any refinement or restart.
    residual : array
        ``‖A X² + B X + C‖ / (‖X‖ (‖A‖ ‖X‖ + ‖B‖) + ‖C‖)`` in the ∞-norm.
    history : array or None
        The residual after each step, along the last axis, padded with NaN.
    """

    X: Array
    Y: Array | None
    status: Array
    success: Array
    iterations: Array
    residual: Array
    history: Array | None

    def __repr__(self) -> str:
        if not (counts := tally(self.status, Status)):
            return f"Solution({describe('X', self.X)})"
        steps, residual = (backend_of(x).to_host(x) for x in (self.iterations, self.residual))
        sign, residual = "≤" if steps.ndim else "=", np.fmax.reduce(residual, None)
        return f"Solution({counts}{describe('X', self.X)}, iterations{sign}{steps.max()}, residual{sign}{residual:.1e})"


class SolveError(np.linalg.LinAlgError):
    """A solve failed. `solution` holds the last iterates, and the results of the members that succeeded."""

    def __init__(self, message: str, solution: Any) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.solution)


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The base of results that are no tuples: immutable, a short summary in print, and a pytree under JAX."""

    def _flatten(self) -> tuple[tuple[Any, ...], None]:
        return tuple(getattr(self, field.name) for field in fields(self)), None

    @classmethod
    def _unflatten(cls, _: None, arrays: tuple[Any, ...]) -> "Result":
        return cls(*arrays)


def describe(name: str, M: Any) -> str:
    return f"{name}: {tuple(M.shape) if hasattr(M, 'shape') else M} {getattr(M, 'dtype', '')}".rstrip()


def tally(codes: Array, names: type[IntEnum]) -> str:
    """Such as "CONVERGED, " or "2 CONVERGED, 1 NO_GAP, "; empty if the codes cannot be read."""
    be = backend_of(codes)
    if not (hasattr(codes, "__bool__") and hasattr(codes, "ndim") and be.can_read(codes)):
        return ""
    codes = be.to_host(codes)
    counts = {names(code).name: np.sum(codes == code) for code in np.unique(codes).tolist()}
    return "".join(f"{count} {name}, " if codes.ndim else f"{name}, " for name, count in counts.items())


def first_that_holds(be: Backend, cases: Sequence[tuple[Array, IntEnum | Array]], otherwise: IntEnum | Array) -> Array:
    """For each member, the code of the first case whose condition is true."""
    code = (
        be.full(tuple(cases[0][0].shape), otherwise.value, be.xp.int32) if isinstance(otherwise, IntEnum) else otherwise
    )
    for condition, outcome in reversed(cases):
        code = be.select(condition, outcome.value if isinstance(outcome, IntEnum) else outcome, code)
    return code


def has(status: Array, first: Status, *others: Status) -> Array:
    found = status == first.value
    return found | has(status, *others) if others else found
