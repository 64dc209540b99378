"""Optional operations that make arrays on a device, and say what the device can do."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar

import array_api_compat as compat
import numpy as np

from .kernels import Array

_KEPT: dict[tuple[Any, ...], Array] = {}
_MOST_KEPT = 64  # a solve keeps a few constants, and a sweep over many orders must not fill the device with them


def has_subnormal_bits(bits: Array, info: np.finfo) -> Array:
    """For floating-point numbers that are viewed as signed integers of their size."""
    magnitude = bits & (2 ** (info.bits - 1) - 1)
    return (magnitude > 0) & (magnitude < 2**info.nmant)


class Device:
    """The defaults use the Array API alone, and assume no limit that it cannot reveal."""

    xp: Any
    device: Any

    takes_host_arrays: ClassVar[bool] = False
    """Whether NumPy arrays may accompany this library's own."""

    # New arrays

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        """A NumPy array or a number as an array on the device. It may share the memory of x."""
        return self.xp.asarray(x, dtype=dtype, device=self.device)

    def kept(self, make: Callable[[int], np.ndarray], n: int, dtype: Any) -> Array:
        """The small constant `make(n)`, which is sent to the device only once. It must not be written to."""
        key = (type(self), self.xp, str(self.device), make, n, dtype)  # a device need not have a hash
        array = _KEPT.get(key)
        if array is None:
            if len(_KEPT) >= _MOST_KEPT:
                _KEPT.clear()
            array = self.asarray(make(n), dtype)
            _KEPT[key] = array
        return array

    def full(self, shape: tuple[int, ...], value: complex, dtype: Any) -> Array:
        """An array on the device with `value` in every entry. For the shape () it may be the library's scalar."""
        return self.xp.full(shape, value, dtype=dtype, device=self.device)

    def eye(self, n: int, dtype: Any) -> Array:
        """The identity of order n on the device. It may be shared, so it must not be written to."""
        return self.xp.eye(n, dtype=dtype, device=self.device)

    def arange(self, n: int) -> Array:
        """The integers 0, ..., n − 1 on the device."""
        return self.xp.arange(n, device=self.device)

    def put(self, whole: Array, index: tuple[slice, ...], values: Array) -> Array:
        """`whole`, with `values` at `index` along its first axes. It takes over the memory of `whole`."""
        whole[(*index, ...)] = values
        return whole

    # Precision

    def default_float(self) -> Any:
        """The real dtype in which integers and Python numbers are worked on."""
        defaults = self.xp.__array_namespace_info__().default_dtypes(device=self.device)
        return defaults["real floating"]

    def has_double(self) -> bool:
        """Whether the device can factor matrices in double precision."""
        return "float64" in self.xp.__array_namespace_info__().dtypes(device=self.device)

    def prefer_double(self) -> None:
        """Turn double precision on for this process, if it is an option and the device has it."""

    def flushes(self, dtype: Any) -> bool:
        """Whether arithmetic on the device takes the subnormal numbers of a floating dtype for zero."""
        return False

    def subnormals(self, x: Array) -> Array:
        """Which entries of a real array are subnormal. A device that `flushes` has to look at their bits."""
        return (x != 0) & (self.xp.abs(x) < self.xp.finfo(x.dtype).smallest_normal)

    # Where arrays live

    def check_shape(self, n: int, batch: tuple[int, ...]) -> None:
        """Raise ValueError for a stack of n × n matrices that this adapter cannot hold."""

    def place(self, x: Array) -> Array:
        """An array of this library, moved to where the adapter works."""
        return x

    def placement(self, x: Array) -> Any:
        """Where x is bound to live, or None if it may move. Arrays can be used together if these are equal."""
        return compat.device(x)

    def wait(self, x: Array) -> None:
        """Return once x has been computed."""

    def describe(self) -> str:
        """The device, in words for a report."""
        return "the host" if self.device is None else str(self.device)

    def threads_for(self, n: int) -> AbstractContextManager[Any]:
        """The context for work on matrices of order n, where fewer threads would be quicker."""
        return nullcontext()

    # Memory

    def free_memory(self) -> float:
        """Bytes that can still be allocated; infinite if unknown."""
        return math.inf

    def is_out_of_memory(self, error: Exception) -> bool:
        """Whether `error` is the library's way of saying that an allocation failed."""
        return isinstance(error, MemoryError)
