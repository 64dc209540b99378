"""Check the blocks of a call, and work through its chains in pieces that fit in memory."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

from .._batch import (
    Cause,
    Footprint,
    Piece,
    Solution,
    SolveError,
    Stacks,
    Status,
    Usage,
    as_numbers,
    backend_for,
    checked,
    report,
    require_real,
)
from .._solvent import Options, working_set
from ._passage import CAREFUL_MATRICES
from ._reader import Reader
from ._validity import ADVICE, Unverified

T = TypeVar("T")

_OWN_MATRICES = 4  # the chain as rates, and all that follows from G
_BOUNDARY_COPIES = 6  # of each block of the lowest levels, as they are eliminated


class Chains(NamedTuple):
    stacks: Stacks  # the blocks that have the order of the repeating levels
    boundary: Mapping[str, Any]

    def each(self, work: Callable[[Reader], T], *, results: float) -> T:
        """`work` gives arrays in nested tuples, as large as so many `results` matrices for each chain."""
        stacks = self.stacks
        footprint = self._footprint(results)
        with stacks.be.scope(), stacks.be.threads_for(stacks.order):
            stacks.require_readable()
            try:
                return stacks.in_pieces("a queue", footprint, lambda piece: work(Reader(stacks, piece)))
            except Unverified as failure:
                what = failure.what
                solution = failure.solution if failure.is_whole else None
            if solution is None:
                solution = stacks.in_pieces("a queue", footprint, lambda piece: self._solution(work, piece))
            assert solution is not None  # every chain that passes has had its G checked
            cause = Cause(f"{what} could not be found {ADVICE}")
            message = report(stacks.be.to_host(solution.status), Status, lambda code, first: cause, "chains")
            raise SolveError(message, solution)

    def _solution(self, work: Callable[[Reader], Any], piece: Piece) -> Solution | None:
        """For G, with the status of the first check that has failed, if any."""
        reader = Reader(self.stacks, piece)
        try:
            work(reader)
        except Unverified as failure:
            return failure.solution
        return reader.validity.solution

    def _footprint(self, results: float) -> Footprint:
        n = self.stacks.order
        shapes = [getattr(block, "shape", ()) for block in self.boundary.values()]
        orders = [max(shape[-2:], default=n) for shape in shapes]
        levels = sum(order**2 for order in orders) / n**2
        vectors = (sum(orders) + n) / n**2
        footprint = working_set(Options(), n).plus(_OWN_MATRICES + _BOUNDARY_COPIES * levels)
        return footprint._replace(
            worst=footprint.resting + CAREFUL_MATRICES, results=results * footprint.results + vectors
        )


def read_chains(blocks: Mapping[str, Any], boundary: Mapping[str, Any]) -> Chains:
    """The blocks of the `boundary` have a say in the backend."""
    numbers = {name: as_numbers(name, block) for name, block in blocks.items()}
    require_real({**numbers, **boundary})
    stacks = checked(numbers, backend_for(numbers, boundary))
    is_eager = stacks.is_eager and stacks.be.can_read(*boundary.values())
    return Chains(stacks._replace(is_eager=is_eager, usage=Usage(linked=3, is_rescaled=False)), boundary)
