"""The record of what a device can do."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .trees import Array


class DeviceInfo(NamedTuple):
    """Facts about a device. Those that change, or are slow to find, are functions."""

    describe: Callable[[], str]
    """The device, in words for a report."""
    default_float: Any
    """The real dtype in which integers and Python numbers are worked on."""
    has_double: bool
    """Whether it can factor matrices in double precision."""
    reads_stall: bool = True
    """Whether reading a flag makes the host wait. The algorithms then do a little needless work rather than look."""
    takes_host_arrays: bool = False
    """Whether NumPy arrays may accompany the library's own."""

    location: Any = None
    """Where the arrays are bound to live, or None if they may move. Those of one call must agree in it."""
    place: Callable[[Array], Array] = lambda x: x
    """Moves an array of the library to that location."""
    check_shape: Callable[[int, tuple[int, ...]], None] = lambda n, batch: None
    """Raises ValueError for a stack of n × n matrices that cannot be held there."""

    flushes_single: bool = False
    """Whether its arithmetic takes the subnormal numbers of single precision for zero."""
    flushes_double: bool = False
    """The same for double precision."""
    subnormals: Callable[[Array], Array] | None = None
    """Which entries of a real array are subnormal. A device that flushes them needs it, and looks at their bits."""

    free_memory: Callable[[], float] = lambda: math.inf
    """The bytes that can still be allocated."""
    is_out_of_memory: Callable[[Exception], bool] = lambda error: isinstance(error, MemoryError)
    """Whether an error is the library's way of saying that an allocation failed."""


def has_subnormal_bits(bits: Array, info: np.finfo) -> Array:
    """For floating-point numbers that are viewed as signed integers of their size."""
    magnitude = bits & (2 ** (info.bits - 1) - 1)
    return (magnitude > 0) & (magnitude < 2**info.nmant)
