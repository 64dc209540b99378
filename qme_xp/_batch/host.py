"""Work on the host for some members of a batch: one at a time for LAPACK, or together for the eager solver."""

from collections.abc import Callable
from enum import Enum, auto
from typing import Any, Literal, TypeVar, get_args

import numpy as np

from qme_backends import HOST, Array, Backend, map_arrays

from . import log

T = TypeVar("T")


FallbackName = Literal["device", "host"]
FALLBACKS = get_args(FallbackName)


class Fallback(Enum):
    """What becomes of a member that the first attempt did not verify."""

    DEVICE = auto()  # the fallbacks that need no host
    EAGER = auto()  # those, and then Schur forms on the host
    HOST = auto()  # the eager NumPy solver alone, through a callback

    @classmethod
    def of(cls, name: FallbackName, *, is_eager: bool) -> "Fallback":
        """From the caller's `fallback`, which an eager call ignores."""
        if is_eager:
            return cls.EAGER
        return cls.HOST if name == "host" else cls.DEVICE


def call_back(be: Backend, wanted: Array, work: Callable[..., T], operands: tuple[Any, ...], current: T) -> T:
    """`current`, with `work(*operands)` in place for the `wanted` members. Without any, the host is never called.

    Every array of `operands` and `current` has the shape of `wanted` in front. `work` sees NumPy arrays of the wanted
    members, as one stack if there are several. It must refer to no traced array, and must not call JAX.
    """
    # A compiled program keeps the callback, which therefore must not refer to the tracers in `current`.
    blanks = map_arrays(lambda model: np.empty((0, *model.shape[wanted.ndim :])), current)

    def together(wanted: np.ndarray, operands: tuple[Any, ...]) -> T:
        if not wanted.any():
            return map_arrays(lambda blank: np.zeros(wanted.shape + blank.shape[1:]), blanks)
        members = tuple(np.argwhere(wanted)[0]) if wanted.sum() == 1 else wanted
        with HOST.scope(), log.muted():
            found = work(*_take(operands, members))
        results = map_arrays(lambda blank, new: np.zeros_like(new, shape=wanted.shape + blank.shape[1:]), blanks, found)
        _put(results, members, found)
        return results

    def on_host(wanted: Array, operands: tuple[Any, ...]) -> T:
        return be.on_host(together, current, wanted, operands)

    return be.repair(wanted, on_host, (wanted, operands), current)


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


def _take(stacks: Any, member: Any) -> Any:
    return map_arrays(lambda stack: stack[member], stacks)


def _put(stacks: Any, member: Any, values: Any) -> None:
    map_arrays(lambda stack, value: stack.__setitem__(member, value), stacks, values)
