"""One call of a public function: its checked arguments, and its scope, chunks, memory check and errors."""

from collections.abc import Callable, Container, Mapping
from contextvars import copy_context
from enum import IntEnum
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np

from qme_backends import HOST, Array, Backend, backend_of, hidden_from_compilers

from .._linalg import compiled, dense, flushes, read
from . import log, memory
from .chunks import Chunk, in_chunks
from .failures import Cause, report
from .inputs import (
    NOT_FINITE,
    as_numbers,
    common_backend,
    common_dtype,
    common_shape,
    convert,
    first_nonfinite,
    floating_name,
    listed,
    nonfinite,
)
from .memory import Need
from .results import SolveError, Status
from .subnormals import Usage, has_subnormals, in_one_of_the_linked, losses, spoiled

P = ParamSpec("P")
T = TypeVar("T")

FLUSHING = "which takes subnormal numbers for zero. Change the units, or use NumPy"

_OF_AN_EQUATION = Usage(linked=3)  # the first arguments are its coefficients
_RECORDED = 5  # times the results: what a library holds until it is asked for a gradient
_INSPECTION_MATRICES = 8  # of a look for NaN and subnormal numbers


def public(function: Callable[P, T]) -> Callable[P, T]:
    """For a public function. It runs in a copy of the caller's context, where NumPy keeps its error state.

    So not even Ctrl-C between two lines can leave that state changed.
    """

    @wraps(function)
    def isolated(*arguments: P.args, **keywords: P.kwargs) -> T:
        return hidden_from_compilers(_in_own_context)(function, arguments, keywords)

    return isolated


def _in_own_context(function: Callable[..., T], arguments: tuple[Any, ...], keywords: dict[str, Any]) -> T:
    return copy_context().run(function, *arguments, **keywords)


class Flaws(NamedTuple):
    """A message on the arguments that have each, if any does."""

    nonfinite: str | None
    flushed: str | None

    def __str__(self) -> str:
        return "; ".join(message for message in self if message is not None)


class Call(NamedTuple):
    """The arguments as the caller holds them, by name, and what they have in common."""

    name: str  # of the work, for messages
    be: Backend
    values: Mapping[str, Any]
    order: int
    batch: tuple[int, ...]
    dtype: str
    is_eager: bool  # whether the values can be read
    usage: Usage = _OF_AN_EQUATION

    @classmethod
    def of(
        cls, name: str, arguments: Mapping[str, Any], be: Backend | None = None, *, default_order: int = 1
    ) -> "Call":
        """From square matrices, diagonals and scalars. `be` overrides the adapter that they call for."""
        values = {key: as_numbers(key, value) for key, value in arguments.items()}
        be = common_backend(values, be)
        n, batch = common_shape(values, default_order)
        be.device_info.check_shape(n, batch)
        return cls(name, be, values, n, batch, common_dtype(be, values), is_eager=be.can_read(*values.values()))

    def run(self, work: Callable[[Chunk], T], *, matrices: float, results: float) -> T:
        """`work` for each chunk of the batch that fits in memory, in the adapter's scope, with its results gathered.

        For each member it holds so many n × n `matrices` at its peak, and returns as much as so many `results`.
        """
        be = self.be
        try:
            with be.scope():
                if not self.is_eager:  # sizes may be symbolic, and the compiler plans the memory
                    return work(Chunk(self.batch))
                need = Need(self.name, self.batch, self.order, np.dtype(self.dtype).itemsize, matrices, results)
                if self.batch == () and memory.is_negligible(need.worst_bytes):
                    return work(Chunk(self.batch))
                return in_chunks(be, self._with_copies(need), work)
        except Exception as error:
            # Each library has its own error for a failed allocation.
            if isinstance(error, memory.Shortage) or not be.device_info.is_out_of_memory(error):
                raise
            raise memory.ran_out((*self.batch, self.order, self.order)) from error

    def raise_failures(
        self,
        codes: Array,
        result: Any,
        cause_of: Callable[[Any, tuple[int, ...]], Cause],
        *,
        names: type[IntEnum] = Status,
        noun: str = "batch members",
    ) -> None:
        """Raise a `SolveError` that holds `result`, if any code is not zero. Traced code cannot, and goes on.

        `cause_of` is given each such code, and the index of the first member that has it.
        """
        if not self.is_eager:
            return
        codes = self.be.to_host(codes)
        if codes.any():
            with self.be.scope():
                raise SolveError(report(codes, names, cause_of, noun), result)

    def converted(self, chunk: Chunk) -> dict[str, Array]:
        """A chunk's arguments on the device, with NaN in the members that the device cannot read."""
        arrays, _ = self._inspected(chunk)
        return arrays

    def matrices(self, chunk: Chunk, *, may_be_diagonal: Container[str] = ()) -> list[Array]:
        """The same as dense matrices with the chunk's batch shape. Those named stay columns if they are diagonal."""
        be = self.be
        matrices = []
        for name, M in self.converted(chunk).items():
            if M.ndim < 2:
                M = be.xp.broadcast_to(M[..., None], (self.order, 1))
                M = M if name in may_be_diagonal else _dense(be, M)
            is_stacked = M.shape[:-2] == chunk.batch
            matrices.append(M if is_stacked else be.xp.broadcast_to(M, (*chunk.batch, *M.shape[-2:])))
        return matrices

    def require_readable(self) -> None:
        """Raise ValueError for NaN, inf or numbers that the device takes for zero. Traced code lets them pass."""
        if not self.is_eager:
            return
        found = self.flaws()
        if found.nonfinite is not None:
            raise ValueError(f"{found.nonfinite}. {NOT_FINITE}")
        if found.flushed is not None:
            raise ValueError(found.flushed)

    def flaws(self) -> Flaws:
        entries: dict[str, str] = {}
        lost: set[str] = set()

        def inspect(chunk: Chunk) -> None:
            _, names = self._inspected(chunk)
            lost.update(names)
            for name, value in self.values.items():
                if name not in entries:
                    M = convert(self.be, chunk.of(value), self.dtype)
                    entry = first_nonfinite(self.be, name, M, chunk.origin_in(value))
                    if entry is not None:
                        entries[name] = entry

        with log.muted():
            self.run(inspect, matrices=_INSPECTION_MATRICES, results=0)
        of_nonfinite = None
        if len(entries) > 0:
            of_nonfinite = nonfinite({name: entries[name] for name in self.values if name in entries})
        of_flushed = None
        if len(lost) > 0:
            subject = listed([name for name in self.values if name in lost])
            of_flushed = f"{subject} too small for {self.be.device_info.describe()}, {FLUSHING}"
        return Flaws(of_nonfinite, of_flushed)

    def _with_copies(self, need: Need) -> Need:
        """With those that conversion makes, and with what is recorded for a gradient."""
        be = self.be
        wanted = getattr(be.xp, self.dtype)
        copies = 0
        is_recorded = False
        for value in self.values.values():
            if hasattr(value, "dtype"):
                is_own = backend_of(value).xp is be.xp and hasattr(value, "device")
                if getattr(value, "ndim", 0) > 1 and not (is_own and value.dtype == wanted):
                    copies += 1
                is_recorded = is_recorded or (is_own and be.detach(value) is not value)
        return need._replace(matrices=need.matrices + copies, results=need.results * (_RECORDED if is_recorded else 1))

    def _inspected(self, chunk: Chunk) -> tuple[dict[str, Array], list[str]]:
        """The arrays, and the names of those in which NaN has taken the place of subnormal numbers."""
        be = self.be
        values = {name: chunk.of(value) for name, value in self.values.items()}
        arrays = {name: convert(be, value, self.dtype) for name, value in values.items()}
        if not be.device_info.flushes_single:  # no device flushes double precision alone
            return arrays, []
        uncast = tuple(self._uncast(values[name], M) for name, M in arrays.items())
        if not any(flushes(be, M) for M in uncast):
            return arrays, []
        if self.is_eager and self.usage.is_rescaled and not bool(has_subnormals(be, uncast)):
            return arrays, []

        is_lost = dict(zip(arrays, losses(be, uncast, usage=self.usage), strict=True))
        names = list(arrays)
        if self.is_eager:
            on_host = read(be, tuple(is_lost.values()))
            names = [name for name, flags in zip(arrays, on_host, strict=True) if flags.any()]
        else:
            is_lost = in_one_of_the_linked(arrays, is_lost, self.usage)
            names = list(is_lost)
        for name in names:
            arrays[name] = spoiled(be, arrays[name], is_lost[name])
        return arrays, names

    def _uncast(self, value: Any, M: Array) -> Array:
        """M in the caller's dtype, if it was the device that cast it: that has flushed it already."""
        be = self.be
        own = floating_name(be, value) if backend_of(value) is not HOST else None
        return be.detach(M if own in (None, self.dtype) else convert(be, value, own))


@compiled
def _dense(be: Backend, column: Array) -> Array:
    """Compiled, so that no device of a mesh holds all of it."""
    return dense(be, column)
