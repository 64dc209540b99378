"""The one memory guard: refuse work that cannot fit before it starts, and name a shortage that comes all the same."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from qme_backends import HOST, Backend

_NEGLIGIBLE = 2**26  # bytes that are not worth asking the system about
_USABLE = 15 / 16  # of what the system reports. The rest is for the libraries' handles and buffers, and for gaps
_VARIABLE = "QME_XP_FREE_MEMORY"

RARE_STEP_MATRICES = 14  # n × n matrices that a measurement or a restart needs, on top of the equation and X
_SCHUR_MATRICES = 48  # in double precision, on the host, for the Schur form of one pencil of order 2n

_HELD: ContextVar[float] = ContextVar("held", default=0.0)  # bytes in use since the call began

DENSE_ADVICE = (
    "If the coefficients are banded, use qme_xp.solve_banded; otherwise use float32, "
    "or spread the problem over devices with mesh=. For a few roots or modes of a sparse problem, use "
    "qme_xp.roots(..., count=) or qme_xp.vibration.modes(..., count=)"
)
_BATCH_ADVICE = "Use float32, or pass fewer problems at a time and keep less of their results"


class Shortage(MemoryError):
    """One whose message already says what to do."""


class Footprint(NamedTuple):
    """The n × n matrices that some work holds for each member of a batch, beside the caller's inputs."""

    usual: float  # at its peak, results included, unless it takes a rare step
    resting: float  # when it begins a rare step, which asks for its own memory
    worst: float  # in a rare step
    results: float

    def plus(self, matrices: float) -> "Footprint":
        """With more that are held throughout, and are no results."""
        return Footprint(self.usual + matrices, self.resting + matrices, self.worst + matrices, self.results)


class Need(NamedTuple):
    work: str  # in words
    batch: tuple[int, ...]
    order: int
    entry_bytes: int
    footprint: Footprint

    def bytes_of(self, matrices: float) -> float:
        return matrices * self.order**2 * self.entry_bytes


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


def require_matrices(be: Backend, count: float, shape: tuple[int, ...], entry_bytes: int, work: str) -> None:
    """Room for `count` dense stacks of that shape."""
    needed = count * math.prod(shape) * entry_bytes
    if not fits(be, needed):
        require_bytes(be, needed, f"{work} at {_size(shape)}", DENSE_ADVICE)


def require_schur_form(n: int, *, is_complex: bool) -> None:
    entry_bytes = 16 if is_complex else 8
    require_matrices(HOST, _SCHUR_MATRICES, (n, n), entry_bytes, "a Schur form on the host")


def members_that_fit(be: Backend, need: Need) -> int:
    """How many to work on at a time, beside the results of all. It raises if not even one fits."""
    count = math.prod(need.batch)
    worst = need.bytes_of(need.footprint.worst)
    free = _free_bytes(be, count * worst)
    if count * worst <= free:
        return count

    usual = need.bytes_of(need.footprint.usual)
    results = count * need.bytes_of(need.footprint.results) if count > 1 else 0.0
    if usual + results <= free:
        return max(1, int((free - results) // worst))
    if count == 1:
        raise _refusal(f"{need.work} at n = {need.order}", usual, free, DENSE_ADVICE)
    work = f"{need.work} at n = {need.order}, for one problem beside the results of all {count},"
    raise _refusal(work, usual + results, free, DENSE_ADVICE if usual > free else _BATCH_ADVICE)


class Holding:
    """A context in which so many bytes are in use. The system sees that for itself, but a fixed setting does not."""

    def __init__(self, held: float) -> None:
        self._held = held

    def __enter__(self) -> None:
        self._token = _HELD.set(_HELD.get() + self._held)

    def __exit__(self, *error: object) -> None:
        _HELD.reset(self._token)


@contextmanager
def naming_shortage(be: Backend, shape: tuple[int, ...]) -> Iterator[None]:
    """Each library has its own error for a failed allocation."""
    try:
        yield
    except Exception as error:
        if isinstance(error, Shortage) or not be.is_out_of_memory(error):
            raise
        raise ran_out(shape) from error


def ran_out(shape: tuple[int, ...]) -> Shortage:
    return Shortage(f"the solve at {_size(shape)} ran out of memory. {DENSE_ADVICE}")


def _free_bytes(be: Backend, needed: float) -> float:
    setting = os.environ.get(_VARIABLE, "")
    if setting == "":
        return math.inf if needed < _NEGLIGIBLE else _USABLE * be.free_memory()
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
