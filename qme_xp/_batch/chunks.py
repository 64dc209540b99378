"""Work on a batch in chunks that fit in memory, and gather the results as if it had been done at once."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qme_backends import Array, Backend, backend_of, map_arrays

from .._linalg import full, padded
from . import log, memory
from .memory import Need

T = TypeVar("T")

_ALL = slice(None)


class Chunk(NamedTuple):
    """Consecutive members that form a box, so that a view selects them and every batch axis is kept."""

    batch: tuple[int, ...]  # its own shape
    slices: tuple[slice, ...] = ()  # along each axis of the whole batch; empty if it is the whole

    @classmethod
    def at(cls, batch: tuple[int, ...], member: tuple[int, ...]) -> "Chunk":
        """One member of a batch."""
        return _box(batch, member, (1,) * len(batch))

    @property
    def is_whole(self) -> bool:
        return len(self.slices) == 0

    @property
    def origin(self) -> tuple[int, ...]:
        """The index of its first member in the whole batch; empty if it is the whole."""
        return _starts(self.slices)

    def of(self, M: Any) -> Any:
        """Its part of an argument whose batch shape broadcasts with the whole. What is shared stays shared."""
        if self.is_whole or getattr(M, "ndim", 0) <= 2:
            return M
        return M[(*self._slices_in(M), ...)]

    def origin_in(self, M: Any) -> tuple[int, ...]:
        """Where that part begins."""
        return () if getattr(M, "ndim", 0) <= 2 else _starts(self._slices_in(M))

    def _slices_in(self, M: Array) -> tuple[slice, ...]:
        sizes = M.shape[:-2]
        aligned = ((_ALL,) * len(sizes) + self.slices)[-len(sizes) :]
        return tuple(_ALL if size == 1 else part for size, part in zip(sizes, aligned, strict=True))


def _starts(slices: tuple[slice, ...]) -> tuple[int, ...]:
    return tuple(0 if part == _ALL else part.start for part in slices)


def in_chunks(be: Backend, need: Need, work: Callable[[Chunk], T]) -> T:
    """`work` for the whole batch. It returns arrays in nested tuples, each with the chunk's batch axes in front.

    A chunk that runs out of memory is halved.
    """
    count = math.prod(need.batch)
    size = memory.members_that_fit(be, need)
    results: Any = None
    done = 0
    while done < count:
        chunk = Chunk(need.batch) if size == count else _chunk_from(need.batch, done, size)
        members = math.prod(chunk.batch)
        held = members * need.peak_bytes + (0 if chunk.is_whole else count * need.result_bytes)
        try:
            with memory.holding(held):
                if chunk.is_whole:
                    return work(chunk)
                results = _gathered(need.batch, results, chunk, work(chunk))
        except Exception as error:
            is_named = isinstance(error, memory.Shortage)
            if not (is_named or be.device_info.is_out_of_memory(error)) or members == 1:
                raise
            size = members // 2
        else:
            done += members
            log.info(f"finished a chunk: {done} of {count} members", done=done, members=count)
    return results


def _chunk_from(batch: tuple[int, ...], start: int, most: int) -> Chunk:
    """The largest box of at most so many members that begins with member number `start`."""
    corner = tuple(int(i) for i in np.unravel_index(start, batch))
    shape = [1] * len(batch)
    for axis in reversed(range(len(batch))):
        shape[axis] = min(batch[axis] - corner[axis], most // math.prod(shape))
        if shape[axis] < batch[axis]:
            break
    return _box(batch, corner, tuple(shape))


def _box(batch: tuple[int, ...], corner: tuple[int, ...], shape: tuple[int, ...]) -> Chunk:
    index = [
        _ALL if length == total else slice(first, first + length)
        for first, length, total in zip(corner, shape, batch, strict=True)
    ]
    return Chunk(shape, tuple(index))


def _gathered(batch: tuple[int, ...], results: Any, chunk: Chunk, found: Any) -> Any:
    """The results are written in place: to join them at the end would hold them twice."""
    if results is None:
        results = map_arrays(partial(_blank, batch, chunk), found)
    return map_arrays(partial(_put, chunk), results, found)


def _blank(batch: tuple[int, ...], chunk: Chunk, values: Array) -> Array:
    shape = list(values.shape)
    for axis, part in enumerate(chunk.slices):
        if part != _ALL:
            shape[axis] = batch[axis]
    be = backend_of(values)
    return full(be, tuple(shape), False if values.dtype == be.xp.bool else 0, values.dtype)


def _put(chunk: Chunk, whole: Array, values: Array) -> Array:
    # A history is as long as the slowest member needs, and is padded with NaN.
    be = backend_of(values)
    if values.ndim > len(chunk.slices):
        length = max(whole.shape[-1], values.shape[-1])
        whole = padded(be, whole, length)
        values = padded(be, values, length)
    return be.put(whole, chunk.slices, values)
