"""Control flow that is the same eagerly and in traced code."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np

from qme_backends import Array, Backend, map_arrays

P = ParamSpec("P")
T = TypeVar("T")


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Where the library has a compiler, `function(be, *arrays, **static)` runs as one program.

    The positional arguments are arrays in nested tuples. It is compiled once for each value of the keyword arguments.
    """

    @wraps(function)
    def run(be: Backend, *arrays: Any, **static: Any) -> T:
        return be.run(_call, (function, tuple(static.items())), *arrays)

    return cast(Callable[P, T], run)


def uncompiled(function: Callable[P, T]) -> Callable[P, T]:
    """The same in an eager call, one operation at a time, so that `function` can read values as it goes."""

    def run(be: Backend, *arrays: Any, **static: Any) -> T:
        return be.run(_call, [function, static], *arrays)

    return cast(Callable[P, T], run)


def _call(be: Backend, call: Sequence[Any], *arrays: Any) -> Any:
    function, static = call
    return function(be, *arrays, **dict(static))


def goes_on(be: Backend, active: Array, has_steps_left: Array | bool) -> Array | bool:
    """The condition of a loop that serves its `active` members for a limited number of steps."""
    if isinstance(has_steps_left, bool):  # the host is counting, which spares the device an operation
        return has_steps_left and be.xp.any(active)
    return be.xp.any(active) & has_steps_left


def is_first_pass(count: Array | int) -> bool:
    """Whether a loop is known to be at its start without a wait for the device. A compiled loop counts in an array."""
    return isinstance(count, int) and count == 0


def read(be: Backend, flags: Any) -> Any:
    """NumPy copies of the boolean arrays in nested tuples, for one wait."""
    if not be.device_info.reads_stall:
        return map_arrays(be.to_host, flags)
    flat: list[Array] = []
    map_arrays(lambda x: flat.append(be.xp.reshape(x, (-1,))), flags)
    values = be.to_host(be.xp.concat(flat))
    parts = iter(np.split(values, np.cumsum([x.shape[0] for x in flat])))
    return map_arrays(lambda x: next(parts).reshape(x.shape), flags)


def is_differentiated(be: Backend, *arrays: Array) -> bool:
    """Whether a derivative may be taken through any of them. In traced code it always may."""
    return any(be.detach(x) is not x for x in arrays)


def with_derivative(be: Backend, values: T, rule: Callable[..., T], inputs: Sequence[Array], extras: Any = None) -> T:
    """A tuple of `values` that were computed from the detached `inputs`, made a function of the inputs themselves.

    `rule(inputs, tangents, values, extras)` gives their tangents.
    """
    attached, _ = be.with_derivative(lambda _, fixed: fixed, rule, inputs, (values, extras))
    return attached
