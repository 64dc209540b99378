"""Rules that each entry of an array must keep, and a message on the first entry that breaks one."""

from collections.abc import Iterable
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from qme_backends import Array, Backend

from .arrays import full


class Condition(NamedTuple):
    """What is wrong if any entry is `broken`, and the name and values of the array to quote."""

    claim: str
    name: str
    values: Array
    broken: Array


def holds(be: Backend, conditions: Iterable[Condition], like: Array) -> Array:
    """For each member of the matrix `like`, whether no entry is broken."""
    xp = be.xp
    batch = tuple(like.shape[:-2])
    ok = full(be, batch, True, xp.bool)
    for condition in conditions:
        entries = tuple(range(len(batch), condition.broken.ndim))
        ok = ok & ~xp.any(condition.broken, axis=entries)
    return ok


class Complaints:
    """A sentence for each condition that is broken, on its first entry, over the chunks of a batch."""

    def __init__(self) -> None:
        self._by_position: dict[int, str] = {}

    def add(self, be: Backend, conditions: Iterable[Condition], origin: tuple[int, ...]) -> None:
        """Every chunk has the same conditions. `origin` is the index of this one's first member."""
        for position, condition in enumerate(conditions):
            index = None if position in self._by_position else first_flagged(be, condition.broken)
            if index is not None:
                entry = quote(condition.name, be.detach(condition.values), index, origin)
                self._by_position[position] = f"{condition.claim}: {entry}"

    def sentences(self) -> list[str]:
        return [self._by_position[position] for position in sorted(self._by_position)]


def first_flagged(be: Backend, flags: Array) -> tuple[int, ...] | None:
    """The index of the first true flag, or None. Only that index leaves the device."""
    xp = be.xp
    if not bool(xp.any(flags)):
        return None
    position = int(xp.argmax(xp.astype(xp.reshape(flags, (-1,)), xp.int8)))
    return tuple(map(int, np.unravel_index(position, flags.shape)))


def quote(name: str, values: Array, index: tuple[int, ...], origin: tuple[int, ...] = ()) -> str:
    """Such as ``B[0, 1] = 0.5``."""
    return f"{name}{place(index, origin)} = {float(values[index]):.12g}"


def place(index: tuple[int, ...], origin: tuple[int, ...]) -> str:
    """The subscript in a whole batch, for an `index` into its chunk that begins at `origin`."""
    whole = [i + offset for i, offset in zip_longest(index, origin, fillvalue=0)]
    return str(whole) if len(whole) > 0 else ""
