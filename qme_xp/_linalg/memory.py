"""The one memory guard: refuse work that cannot fit before it starts, and name a shortage that comes all the same."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager

from qme_backends import Backend

_NEGLIGIBLE = 2**26  # bytes that are not worth asking the system about
_VARIABLE = "QME_XP_FREE_MEMORY"

DENSE_ADVICE = (
    "If the coefficients are banded, use qme_xp.solve_banded; otherwise split the batch, use float32, "
    "or spread the problem over devices with mesh=. For a few roots or modes of a sparse problem, use "
    "qme_xp.roots(..., count=) or qme_xp.vibration.modes(..., count=)"
)


class Shortage(MemoryError):
    """One whose message already says what to do."""


def fits(be: Backend, needed: float) -> bool:
    """Whether that many bytes can be had."""
    return needed < _NEGLIGIBLE or needed <= _free_bytes(be)


def require_bytes(be: Backend, needed: float, work: str, advice: str) -> None:
    if not fits(be, needed):
        raise Shortage(
            f"{work} needs about {needed / 1e9:,.1f} GB of memory, and {_free_bytes(be) / 1e9:,.1f} GB are free. "
            f"{advice}. If more is free than that, set {_VARIABLE} to the bytes, or to inf"
        )


def require_matrices(be: Backend, count: float, shape: tuple[int, ...], entry_bytes: int, work: str) -> None:
    """Room for `count` dense stacks of that shape."""
    needed = count * math.prod(shape) * entry_bytes
    if not fits(be, needed):
        require_bytes(be, needed, f"{work} at {_size(shape)}", DENSE_ADVICE)


@contextmanager
def naming_shortage(be: Backend, shape: tuple[int, ...]) -> Iterator[None]:
    """Each library has its own error for a failed allocation."""
    try:
        yield
    except Exception as error:
        if isinstance(error, Shortage) or not be.is_out_of_memory(error):
            raise
        raise Shortage(f"the solve at {_size(shape)} ran out of memory. {DENSE_ADVICE}") from error


def _free_bytes(be: Backend) -> float:
    setting = os.environ.get(_VARIABLE, "")
    if setting == "":
        return be.free_memory()
    try:
        return float(setting)
    except ValueError:
        raise ValueError(f"{_VARIABLE} must be a number of bytes, such as 8e10, or inf; got {setting!r}") from None


def _size(shape: tuple[int, ...]) -> str:
    *batch, _, n = shape
    return f"n = {n} for {math.prod(batch)} problems" if len(batch) > 0 else f"n = {n}"
