"""What a solve returns or raises."""

from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from qme_backends import Array, backend_of, result_class

Dual = TypeVar("Dual")


class Status(IntEnum):
    """How the solve of one problem ended. Only ``CONVERGED``, which is zero, is a success.

    A result's `status` holds the integer codes, and ``Status(int(code)).name`` gives the name of one. The manual's
    page on accuracy has the cause of each, and what to do.
    """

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
    UNSTABLE = 13
    WRONG_STRUCTURE = 14


def succeeded(status: Array) -> Array:
    return status == Status.CONVERGED.value


@result_class
class Solution(NamedTuple, Generic[Dual]):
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
    Y: Dual
    status: Array
    success: Array
    iterations: Array
    residual: Array
    history: Array | None

    def __repr__(self) -> str:
        counts = tally(self.status, Status)
        if counts == "":
            return f"Solution({describe('X', self.X)})"
        steps = backend_of(self.iterations).to_host(self.iterations)
        residual = np.fmax.reduce(backend_of(self.residual).to_host(self.residual), axis=None)
        sign = "≤" if steps.ndim > 0 else "="
        return f"Solution({counts}{describe('X', self.X)}, iterations{sign}{steps.max()}, residual{sign}{residual:.1e})"


class SolveError(np.linalg.LinAlgError):
    """A solve failed. The message gives the cause, the members of the batch that it concerns, and what to try.

    Attributes
    ----------
    solution : object
        The result of the call, with the members that succeeded. It is None if there is no partial result.
    """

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
    def _unflatten(cls, static: None, arrays: tuple[Any, ...]) -> "Result":
        return cls(*arrays)


def describe(name: str, M: Any) -> str:
    """Such as "X: (3, 3) float64". JAX's transformations may put any object in an array's place."""
    shape = tuple(M.shape) if hasattr(M, "shape") else M
    return f"{name}: {shape} {getattr(M, 'dtype', '')}".rstrip()


def tally(codes: Array, names: type[IntEnum]) -> str:
    """Such as "CONVERGED, " or "2 CONVERGED, 1 NO_GAP, "; empty if the codes cannot be read."""
    be = backend_of(codes)
    is_array = hasattr(codes, "__bool__") and hasattr(codes, "ndim")
    if not (is_array and be.can_read(codes)):
        return ""
    codes = be.to_host(codes)
    if codes.ndim == 0:
        return f"{names(int(codes)).name}, "
    values, counts = np.unique(codes, return_counts=True)
    return "".join(f"{count} {names(int(value)).name}, " for value, count in zip(values, counts, strict=True))
