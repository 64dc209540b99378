"""Refuse a file before memory is spent on it."""

import math

from qme_backends import HOST

from .._batch import memory

_ROW_BYTES = 200  # what each row of a sparse matrix costs in a solve at least, whatever its entries


def require_room(what: str, shape: tuple[int, ...], entry_bytes: int) -> None:
    """A size that cannot fit is a fault of the file, so it is a ValueError like any other."""
    try:
        memory.require_bytes(HOST, math.prod(map(int, shape)) * entry_bytes, what, "Check that the file is sound")
    except memory.Shortage as shortage:
        raise ValueError(str(shortage)) from None


def require_room_for_sparse(shape: tuple[int, ...]) -> None:
    require_room(f"its declared shape {tuple(map(int, shape))}", (max(shape, default=0),), _ROW_BYTES)
