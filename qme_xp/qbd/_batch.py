"""Check the blocks of a call, and work through its chains in chunks that fit in memory."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeVar

from .._batch import (
    Call,
    Cause,
    Chunk,
    Fallback,
    FallbackName,
    Solution,
    SolveError,
    Status,
    Usage,
    as_numbers,
    backend_for,
    report,
    require_real,
)
from .._solvent import SOLVE_MATRICES
from ._reader import Reader
from ._validity import ADVICE, Unverified

T = TypeVar("T")

_MATRICES = SOLVE_MATRICES + 4  # with the chain as rates, and all that follows from G
_BOUNDARY_COPIES = 6  # of each block of the lowest levels, as they are eliminated


class Chains(NamedTuple):
    call: Call  # the blocks that have the order of the repeating levels
    boundary: Mapping[str, Any]
    fallback: Fallback

    def each(self, work: Callable[[Reader], T], *, results: float) -> T:
        """`work` gives arrays in nested tuples, as large as so many `results` matrices for each chain."""
        call = self.call
        n = call.order
        shapes = [getattr(block, "shape", ()) for block in self.boundary.values()]
        orders = [max(shape[-2:], default=n) for shape in shapes]
        matrices = _MATRICES + _BOUNDARY_COPIES * sum(order**2 for order in orders) / n**2
        run = partial(call.run, matrices=matrices, results=results + (sum(orders) + n) / n**2)

        call.require_readable()
        try:
            return run(lambda chunk: work(Reader(call, self.boundary, self.fallback, chunk)))
        except Unverified as failure:
            cause = Cause(f"{failure.what} could not be found {ADVICE}")
            solution = failure.solution if failure.is_whole else None
        if solution is None:
            solution = run(partial(self._solution, work))
        assert solution is not None  # every chain that passes has had its G checked
        message = report(call.be.to_host(solution.status), Status, lambda code, first: cause, "chains")
        raise SolveError(message, solution)

    def _solution(self, work: Callable[[Reader], Any], chunk: Chunk) -> Solution | None:
        """For G, with the status of the first check that has failed, if any."""
        reader = Reader(self.call, self.boundary, self.fallback, chunk)
        try:
            work(reader)
        except Unverified as failure:
            return failure.solution
        return reader.validity.solution


def read_chains(blocks: Mapping[str, Any], boundary: Mapping[str, Any], fallback: FallbackName = "device") -> Chains:
    """The blocks of the `boundary` have a say in the backend."""
    numbers = {name: as_numbers(name, block) for name, block in blocks.items()}
    require_real({**numbers, **boundary})
    call = Call.of("a queue", numbers, backend_for(numbers, boundary))
    is_eager = call.is_eager and call.be.can_read(*boundary.values())
    call = call._replace(is_eager=is_eager, usage=Usage(linked=3, is_rescaled=False))
    return Chains(call, boundary, Fallback.of(fallback, is_eager=is_eager))
