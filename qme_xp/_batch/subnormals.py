"""Find input that a device would take for zero, where that could change the answer.

The solver and the check would both see the zeros, and agree on the answer to another equation. A subnormal entry is
harmless if it is far below the rounding of its neighbours, whatever the units of its row and its column.
"""

import math
import operator
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from qme_backends import Array, Backend

from .._linalg import compiled, each, epsilon, flushes, full, is_column, is_complex, smallest_normal


@compiled
def has_subnormals(be: Backend, arrays: Sequence[Array]) -> Array:
    """One flag for all members of all arrays."""
    found = full(be, (), False, be.xp.bool)
    for M in arrays:
        found = found | be.xp.any(_marks(be, M))
    return found


class Usage(NamedTuple):
    """What is done with the arguments of a call."""

    linked: int  # how many of the first have the same rows and columns, whose units they show together
    is_rescaled: bool = True  # False where sums and products are formed in the caller's units, and may be flushed


@compiled
def losses(be: Backend, arrays: Sequence[Array], *, usage: Usage) -> tuple[Array, ...]:
    """For each scalar, diagonal or stack of matrices, the members that lose too much."""
    linked = usage.linked
    xp = be.xp
    matrices = [M if M.ndim > 1 else xp.reshape(M, (-1, 1)) for M in arrays]
    row_shares: Array = 0.0
    column_shares: Array = 0.0
    for M in matrices[:linked]:
        rows, columns = _shares(be, M)
        row_shares = row_shares + rows
        column_shares = column_shares + columns

    flags = []
    for i, M in enumerate(matrices):
        rows, columns = (row_shares, column_shares) if i < linked else _shares(be, M)
        largest = xp.max(xp.abs(M), axis=(-2, -1), keepdims=True)
        neighbours = largest * rows * (columns.mT if is_column(M) else columns)
        # A loss of eps² stays below rounding in any problem that is conditioned well enough to be solved.
        matters = neighbours < smallest_normal(be, M) / epsilon(be, M) ** 2
        flags.append(xp.any(_marks(be, M) & matters, axis=(-2, -1)))
    if not usage.is_rescaled:
        is_tiny = _is_tiny(be, matrices[:linked])
        flags[:linked] = [is_lost | is_tiny for is_lost in flags[:linked]]
    return tuple(flags)


def _is_tiny(be: Backend, matrices: Sequence[Array]) -> Array:
    """Whether they are all so small, without being zero, that a flushed result could be √eps of them."""
    size = sum(be.xp.max(be.xp.abs(M), axis=(-2, -1)) for M in matrices)
    least = max(smallest_normal(be, M) * M.shape[-2] / math.sqrt(epsilon(be, M)) for M in matrices)
    return (size > 0) & (size < least)


def in_one_of_the_linked(arrays: dict[str, Array], is_lost: dict[str, Array], usage: Usage) -> dict[str, Array]:
    """The same losses, with those of the linked arrays charged to one. Traced code copies all that it may spoil."""
    linked = list(arrays)[: usage.linked]
    others = {name: flags for name, flags in is_lost.items() if name not in linked}
    if len(linked) == 0:
        return others
    fullest = max(linked, key=lambda name: arrays[name].ndim)
    return {fullest: reduce(operator.or_, (is_lost[name] for name in linked)), **others}


def spoiled(be: Backend, M: Array, is_lost: Array) -> Array:
    """M, with NaN in the members that are lost. They then fail alone, as any input does that is not finite."""
    if M.ndim < 2 and is_lost.ndim > 0:
        is_lost = be.xp.any(is_lost)  # a diagonal has no members of its own
    nothing = full(be, (), 0, M.dtype)
    return M + be.xp.where(each(is_lost), math.nan, nothing)


def _shares(be: Backend, M: Array) -> tuple[Array, Array]:
    """The largest entry of each row, as a column, and of each column, as a row, over the largest of all."""
    xp = be.xp
    sizes = xp.abs(M)
    rows = xp.max(sizes, axis=-1, keepdims=True)
    columns = rows.mT if is_column(M) else xp.max(sizes, axis=-2, keepdims=True)
    largest = xp.max(rows, axis=-2, keepdims=True)
    divisor = xp.where(largest > 0, largest, 1.0)
    return rows / divisor, columns / divisor


def _marks(be: Backend, M: Array) -> Array:
    subnormals = be.device_info.subnormals
    if subnormals is None or not flushes(be, M):
        return full(be, (1, 1), False, be.xp.bool)
    if is_complex(be, M):
        return subnormals(be.xp.real(M)) | subnormals(be.xp.imag(M))
    return subnormals(M)
