"""Point at the entry of an array that breaks a rule."""

import numpy as np

from qme_backends import Array, Backend

from .m_matrix import Condition


def first_flagged(be: Backend, flags: Array) -> tuple[int, ...] | None:
    """The index of the first true flag, or None. Only that index leaves the device."""
    xp = be.xp
    if not bool(xp.any(flags)):
        return None
    position = int(xp.argmax(xp.astype(xp.reshape(flags, (-1,)), xp.int8)))
    return tuple(map(int, np.unravel_index(position, flags.shape)))


def quote(name: str, values: Array, index: tuple[int, ...]) -> str:
    """Such as ``B[0, 1] = 0.5``."""
    return f"{name}{list(index) if index else ''} = {float(values[index]):.12g}"


def first_broken(be: Backend, condition: Condition) -> str:
    """A sentence on the first entry that breaks the condition; empty if none does."""
    index = first_flagged(be, condition.broken)
    return "" if index is None else f"{condition.claim}: {quote(condition.name, be.detach(condition.values), index)}"
