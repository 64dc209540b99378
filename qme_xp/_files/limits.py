"""Refuse a file before memory is spent on it."""

import math

from qme_backends import HOST


def require_room(what: str, shape: tuple[int, ...], entry_bytes: int) -> None:
    needed, free = math.prod(map(int, shape)) * entry_bytes, HOST.free_memory()
    if needed > free:
        raise ValueError(f"{what} needs {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are free")


def require_room_for_sparse(shape: tuple[int, ...]) -> None:
    """Whatever its entries, each row costs at least this much in a solve."""
    require_room(f"its declared shape {tuple(map(int, shape))}", (max(shape, default=0),), 200)
