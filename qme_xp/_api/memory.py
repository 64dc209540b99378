"""Refuse work that cannot fit before it starts, and name a shortage that comes all the same."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager

from qme_backends import Backend

SOLVE = 12  # n × n matrices that a solve may hold at once
FURTHER = {"standard": 0, "mixed": 3, "entrywise": 10, "extra": 12}  # and those that each precision adds
MEASURE = 14  # and those that measuring an error needs on top of the equation and X
_NEGLIGIBLE = 2**26  # bytes that are not worth asking the system about
_VARIABLE = "QME_XP_FREE_MEMORY"
_ADVICE = (
    "If the coefficients are banded, use qme_xp.solve_banded; otherwise split the batch, use float32, "
    "or spread the problem over devices with mesh="
)


class Shortage(MemoryError):
    """One whose message already says what to do."""


def require_memory(be: Backend, matrices: float, shape: tuple[int, ...], entry_bytes: int, work: str) -> None:
    needed = matrices * math.prod(shape) * entry_bytes
    if needed >= _NEGLIGIBLE and needed > (free := _free(be)):
        raise Shortage(
            f"{work} at {_size(shape)} needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are "
            f"free. {_ADVICE}. If more is free than that, set {_VARIABLE} to the bytes, or to inf"
        )


def _free(be: Backend) -> float:
    if not (setting := os.environ.get(_VARIABLE)):
        return be.free_memory()
    try:
        return float(setting)
    except ValueError:
        raise ValueError(f"{_VARIABLE} must be a number of bytes, such as 8e10, or inf; got {setting!r}") from None


def _size(shape: tuple[int, ...]) -> str:
    return f"n = {shape[-1]}" + (f" for {math.prod(shape[:-2])} problems" if len(shape) > 2 else "")


@contextmanager
def naming_shortage(be: Backend, shape: tuple[int, ...]) -> Iterator[None]:
    """Each library has its own error for a failed allocation."""
    try:
        yield
    except Exception as error:
        if isinstance(error, Shortage) or not be.is_out_of_memory(error):
            raise
        raise Shortage(f"the solve at {_size(shape)} ran out of memory. {_ADVICE}") from error
