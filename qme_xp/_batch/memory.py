"""The one memory guard: refuse work that cannot fit before it starts, and name a shortage that comes all the same.

Work is measured in n × n matrices for each member of a batch, beside the caller's inputs.
"""

import math
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from qme_backends import HOST, Array, Backend

from .. import _crossovers as crossovers
from .._linalg import entry_bytes
from . import log
from .context import setting

FALLBACK_MATRICES = 8  # that a restart needs, beside those of a first attempt and its refinement
SCHUR_MATRICES = 50  # in double precision, on the host, for the Schur form or the eigenvalues of a pencil of order 2n
ROOT_MATRICES = 100  # likewise, for all roots with their vectors on both sides, and their refinement

_NEGLIGIBLE = 2**26  # bytes that are not worth asking the system about
_USABLE = 15 / 16  # of what the system reports. The rest is for the libraries' handles and buffers, and for gaps
_VARIABLE = "QME_XP_FREE_MEMORY"
_HELD: ContextVar[float] = ContextVar("held", default=0.0)  # bytes in use since the call began

DENSE_ADVICE = (
    "If the coefficients are banded, use qme_xp.solve_banded; otherwise use float32, "
    "or spread the problem over devices with mesh=. For a few roots or modes of a sparse problem, use "
    "qme_xp.roots(..., count=) or qme_xp.vibration.modes(..., count=)"
)


_BATCH_ADVICE = "Use float32, or pass fewer problems at a time and keep less of their results"


class Shortage(MemoryError):
    """One whose message already says what to do."""


class Need(NamedTuple):
    """What some work holds for each member of a batch."""

    work: str  # its name, for messages
    batch: tuple[int, ...]
    order: int
    entry_bytes: int
    matrices: float  # at the peak of its first attempt
    results: float

    @property
    def peak_bytes(self) -> float:
        """With the probes or Gramians of a check, and with vectors and scalars."""
        n = self.order
        gramians = 12 * n**2 if n <= crossovers.FROBENIUS_MAX_ORDER else 0
        small = gramians + 100 * (n + 1)
        return (self.matrices * n**2 + small) * self.entry_bytes

    @property
    def worst_bytes(self) -> float:
        return self.peak_bytes + FALLBACK_MATRICES * self.order**2 * self.entry_bytes

    @property
    def result_bytes(self) -> float:
        """With a few scalars, such as the status."""
        return (self.results * self.order**2 + 8) * self.entry_bytes


def is_negligible(needed: float) -> bool:
    """Whether that many bytes are too few to reckon with."""
    return needed < _NEGLIGIBLE and _VARIABLE not in os.environ


def fits(be: Backend, needed: float) -> bool:
    """Whether that many bytes can be had."""
    return needed <= _free_bytes(be, needed)


def require_bytes(be: Backend, needed: float, work: str, advice: str) -> None:
    free = _free_bytes(be, needed)
    if needed > free:
        raise _refusal(work, needed, free, advice)


def require_matrices(be: Backend, count: float, like: Array, work: str) -> None:
    """Room for `count` more dense stacks of that shape and dtype."""
    needed = count * math.prod(like.shape) * entry_bytes(be, like)
    if not fits(be, needed):
        require_bytes(be, needed, f"{work} at {_size(tuple(like.shape))}", DENSE_ADVICE)


def require_on_host(n: int, work: str, count: float = SCHUR_MATRICES, *, is_complex: bool = False) -> None:
    """Room for `count` matrices in double precision."""
    require_bytes(HOST, count * n**2 * (16 if is_complex else 8), f"{work} at n = {n}", DENSE_ADVICE)


def members_that_fit(be: Backend, need: Need) -> int:
    """How many to work on at a time, beside the results of all. It raises if not even one fits."""
    count = math.prod(need.batch)
    free = _free_bytes(be, count * need.worst_bytes)
    if count * need.worst_bytes <= free:
        return count

    results = count * need.result_bytes if count > 1 else 0.0
    if need.peak_bytes + results <= free:
        return max(1, int((free - results) // need.worst_bytes))
    if count == 1:
        raise _refusal(f"{need.work} at n = {need.order}", need.peak_bytes, free, DENSE_ADVICE)
    work = f"{need.work} at n = {need.order}, for one problem beside the results of all {count},"
    raise _refusal(work, need.peak_bytes + results, free, DENSE_ADVICE if need.peak_bytes > free else _BATCH_ADVICE)


def holding(held: float) -> AbstractContextManager[None]:
    """A context in which so many bytes are in use. The system sees that for itself, but a fixed setting does not."""
    return setting(_HELD, _HELD.get() + held)


@contextmanager
def optional(be: Backend, like: Array) -> Iterator[None]:
    """For work that only improves a result. If one problem has no room for it, the result stays as it is.

    A stack does raise, as it is then solved in smaller chunks.
    """
    try:
        yield
    except Exception as error:
        is_shortage = isinstance(error, Shortage) or be.device_info.is_out_of_memory(error)
        if not is_shortage or math.prod(like.shape[:-2]) > 1:
            raise
        log.info(f"a step was left out for lack of memory: {error}")


def ran_out(shape: tuple[int, ...]) -> Shortage:
    return Shortage(f"the solve at {_size(shape)} ran out of memory. {DENSE_ADVICE}")


def _free_bytes(be: Backend, needed: float) -> float:
    setting = os.environ.get(_VARIABLE, "")
    if setting == "":
        return math.inf if needed < _NEGLIGIBLE else _USABLE * be.device_info.free_memory()
    try:
        free = float(setting)
    except ValueError:
        free = math.nan
    if not free >= 0:
        raise ValueError(f"{_VARIABLE} must be a number of bytes, such as 8e10, or inf; got {setting!r}")
    return max(0.0, free - _HELD.get())


def _refusal(work: str, needed: float, free: float, advice: str) -> Shortage:
    return Shortage(
        f"{work} needs about {_amount(needed)} of memory, and {_amount(free)} are free. "
        f"{advice}. If more is free than that, set {_VARIABLE} to the bytes, or to inf"
    )


def _amount(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"


def _size(shape: tuple[int, ...]) -> str:
    *batch, _, n = shape
    return f"n = {n} for {math.prod(batch)} problems" if math.prod(batch) != 1 else f"n = {n}"
