"""Rules that each entry of an array must keep, and words for the first entry that breaks one."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qme_backends import Array, Backend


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
    ok = be.full(batch, True, xp.bool)
    for condition in conditions:
        entries = tuple(range(len(batch), condition.broken.ndim))
        ok = ok & ~xp.any(condition.broken, axis=entries)
    return ok


def complaints(be: Backend, conditions: Iterable[Condition]) -> list[str]:
    """A sentence for each condition that is broken, on its first entry."""
    sentences = []
    for condition in conditions:
        index = first_flagged(be, condition.broken)
        if index is not None:
            sentences.append(f"{condition.claim}: {quote(condition.name, be.detach(condition.values), index)}")
    return sentences


def first_flagged(be: Backend, flags: Array) -> tuple[int, ...] | None:
    """The index of the first true flag, or None. Only that index leaves the device."""
    xp = be.xp
    if not bool(xp.any(flags)):
        return None
    position = int(xp.argmax(xp.astype(xp.reshape(flags, (-1,)), xp.int8)))
    return tuple(map(int, np.unravel_index(position, flags.shape)))


def quote(name: str, values: Array, index: tuple[int, ...]) -> str:
    """Such as ``B[0, 1] = 0.5``."""
    place = str(list(index)) if len(index) > 0 else ""
    return f"{name}{place} = {float(values[index]):.12g}"
