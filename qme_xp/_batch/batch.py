"""The square-matrix arguments of a call: checked as a whole, and converted one piece of the batch at a time."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

from qme_backends import HOST, Array, Backend, backend_of

from .._linalg import dense
from . import memory, subnormals
from .chunks import Piece, in_pieces, pieces_of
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
from .memory import Footprint, Need
from .subnormals import Usage

T = TypeVar("T")

FLUSHING = "which takes subnormal numbers for zero. Change the units, or use NumPy"

_ENTRY_BYTES = {"float32": 4, "float64": 8, "complex64": 8, "complex128": 16}
_OF_AN_EQUATION = Usage(linked=3)  # the first arguments are its coefficients
_RECORDED = 5  # times the results: what a library holds until it is asked for a gradient
_LOOKING = Footprint(usual=8, resting=0, worst=8, results=0)  # a look for NaN and subnormal numbers


class Operands(NamedTuple):
    """Matrix arguments in the order given: each (..., n, n), or (n, 1) for a diagonal or a scalar."""

    be: Backend
    matrices: tuple[Array, ...]
    batch: tuple[int, ...]

    def stacked(self, i: int, *, keep_column: bool = False) -> Array:
        """Argument i with the full batch shape."""
        M = self.matrices[i] if keep_column else dense(self.be, self.matrices[i])
        return M if M.shape[:-2] == self.batch else self.be.xp.broadcast_to(M, (*self.batch, *M.shape[-2:]))

    def dense(self) -> list[Array]:
        """All arguments as dense matrices with the full batch shape."""
        with self.be.scope():
            return [self.stacked(i) for i in range(len(self.matrices))]


class Flaws(NamedTuple):
    """Words for the arguments that have each, if any does."""

    nonfinite: str | None
    flushed: str | None


class Stacks(NamedTuple):
    """The arguments as the caller holds them, by name, and what they have in common. Use it within `be.scope()`."""

    be: Backend
    values: Mapping[str, Any]
    order: int
    batch: tuple[int, ...]
    dtype: str
    is_eager: bool
    usage: Usage = _OF_AN_EQUATION

    def need(self, work: str, footprint: Footprint) -> Need:
        """With the copies that conversion makes, and with what is recorded for a gradient."""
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
        if copies > 0:
            footprint = footprint.plus(copies)
        if is_recorded:
            footprint = footprint._replace(results=_RECORDED * footprint.results)
        return Need(work, self.batch, self.order, _ENTRY_BYTES[self.dtype], footprint)

    def in_pieces(self, work: str, footprint: Footprint, function: Callable[[Piece], T]) -> T:
        size = footprint.worst * self.order**2 * _ENTRY_BYTES[self.dtype]
        if not self.is_eager or (self.batch == () and memory.is_negligible(size)):
            return function(Piece(self.batch))
        return in_pieces(self.be, self.need(work, footprint), function)

    def pieces(self, footprint: Footprint) -> Iterator[Piece]:
        return pieces_of(self.be, self.need("", footprint))

    def converted(self, piece: Piece) -> dict[str, Array]:
        """A piece's arguments on the device, with NaN in the members that the device cannot read."""
        arrays, _ = self._screened(piece)
        return arrays

    def operands(self, piece: Piece) -> Operands:
        """The same as matrices and columns."""
        xp = self.be.xp
        arrays, _ = self._screened(piece)
        matrices = [M if M.ndim > 1 else xp.broadcast_to(M[..., None], (self.order, 1)) for M in arrays.values()]
        return Operands(self.be, tuple(matrices), piece.batch)

    def unreadable(self) -> str:
        """Words for the arguments that hold NaN or inf, or numbers that the device takes for zero; empty if none."""
        found = self.flaws()
        return "; ".join(words for words in found if words is not None)

    def require_readable(self) -> None:
        """Traced code cannot look, and lets them pass."""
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
        for piece in self.pieces(_LOOKING):
            _, names = self._screened(piece)
            lost.update(names)
            for name, value in self.values.items():
                if name not in entries:
                    M = convert(self.be, piece.of(value), self.dtype)
                    entry = first_nonfinite(self.be, name, M, piece.origin_in(value))
                    if entry is not None:
                        entries[name] = entry

        of_nonfinite = None
        if len(entries) > 0:
            of_nonfinite = nonfinite({name: entries[name] for name in self.values if name in entries})
        of_flushed = None
        if len(lost) > 0:
            subject = listed([name for name in self.values if name in lost])
            of_flushed = f"{subject} too small for {self.be.describe()}, {FLUSHING}"
        return Flaws(of_nonfinite, of_flushed)

    def _screened(self, piece: Piece) -> tuple[dict[str, Array], list[str]]:
        """The arrays, and the names of those in which NaN has taken the place of subnormal numbers."""
        be = self.be
        values = {name: piece.of(value) for name, value in self.values.items()}
        arrays = {name: convert(be, value, self.dtype) for name, value in values.items()}
        if not be.flushes(be.xp.float32):  # no device flushes double precision alone
            return arrays, []
        uncast = tuple(self._uncast(values[name], M) for name, M in arrays.items())
        if not any(be.flushes(M.dtype) for M in uncast):
            return arrays, []
        if self.is_eager and self.usage.is_rescaled and not bool(be.run(subnormals.has_subnormals, None, uncast)):
            return arrays, []

        losses = dict(zip(arrays, be.run(subnormals.losses, self.usage, uncast), strict=True))
        names = list(arrays)
        if self.is_eager:
            on_host = be.read(tuple(losses.values()))  # one wait for the device
            names = [name for name, is_lost in zip(arrays, on_host, strict=True) if is_lost.any()]
        for name in names:
            arrays[name] = subnormals.spoiled(be, arrays[name], losses[name])
        return arrays, names

    def _uncast(self, value: Any, M: Array) -> Array:
        """M in the caller's dtype, if it was the device that cast it: that has flushed it already."""
        be = self.be
        own = floating_name(be, value) if backend_of(value) is not HOST else None
        return be.detach(M if own in (None, self.dtype) else convert(be, value, own))


def checked(arguments: Mapping[str, Any], be: Backend | None = None, *, default_order: int = 1) -> Stacks:
    """Square-matrix arguments, given by name. `be` overrides the adapter that they call for."""
    values = {name: as_numbers(name, value) for name, value in arguments.items()}
    be = common_backend(values, be)
    n, batch = common_shape(values, default_order)
    be.check_shape(n, batch)
    return Stacks(be, values, n, batch, common_dtype(be, values), is_eager=be.can_read(*values.values()))


def prepare(stacks: Stacks, footprint: Footprint) -> Operands:
    """The whole batch at once, for work that has no use for pieces."""
    with stacks.be.scope():
        if stacks.is_eager:
            memory.members_that_fit(stacks.be, stacks.need("a dense solve", footprint))
        return stacks.operands(Piece(stacks.batch))
