"""Hand the chains that traced code has not verified to the eager solver."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from qme_backends import HOST, Array, map_arrays

from .._batch import SolveError, call_back, for_each_member
from ._batch import read_chains
from ._reader import Reader

T = TypeVar("T")
_Blocks = tuple[np.ndarray, ...]


def eager_results(reader: Reader, wanted: Array, work: Callable[[Reader], T], current: T, *, results: float) -> T:
    """`current`, detached, with the eager result of `work` for each `wanted` chain for which that does not raise."""
    names = tuple(reader.given)
    boundary_names = tuple(reader.boundary)

    def solve(blocks: _Blocks, boundary: _Blocks, current: T) -> T:
        named = dict(zip(names, blocks, strict=True))
        try:
            return read_chains(named, dict(zip(boundary_names, boundary, strict=True))).each(work, results=results)
        except (ValueError, SolveError):
            batch = blocks[0].shape[:-2]
        if batch == ():
            return current
        return for_each_member(HOST, np.ones(batch, bool), solve, (blocks, boundary, current), current)

    operands = (tuple(reader.given.values()), tuple(reader.boundary.values()), current)
    blocks, boundary, current = map_arrays(reader.be.detach, operands)
    return call_back(reader.be, wanted, solve, (blocks, boundary, current), current)
