"""The one loop over the members of a batch, for work that LAPACK does on the host one matrix at a time."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from qme_backends import HOST, Array, Backend, map_arrays

T = TypeVar("T")


def for_each_member(be: Backend, wanted: Array, work: Callable[..., T], operands: tuple[Any, ...], current: T) -> T:
    """`current`, with `work(*operands)` in place for each `wanted` member.

    Every array of `operands` and `current` has the shape of `wanted` in front. `work` sees NumPy arrays of one member,
    and returns what `current` holds for one. Traced code reaches the host through a callback.
    """

    def sweep(wanted: np.ndarray, operands: tuple[Any, ...], current: T) -> T:
        results = map_arrays(np.array, current)
        with HOST.scope():
            for index in np.argwhere(wanted):
                member = tuple(index)
                found = work(*_take(operands, member))
                _put(results, member, found)
        return results

    return be.on_host(sweep, current, wanted, operands, current)


def _take(stacks: Any, member: tuple[int, ...]) -> Any:
    return map_arrays(lambda stack: stack[member], stacks)


def _put(stacks: Any, member: tuple[int, ...], values: Any) -> None:
    map_arrays(lambda stack, value: stack.__setitem__(member, value), stacks, values)
