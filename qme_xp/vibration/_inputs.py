"""The arguments of the vibration functions, checked."""

from typing import Any

from qme_backends import Array

from .._batch import Call, arguments, as_numbers, backend_for, broadcast, convert, require_finite, require_real

DEVICE_MATRICES = 40  # that the solvents, their modes and the check of those hold at their peak


def read_system(M: Any, D: Any, K: Any, **others: Any) -> Call:
    """The `others` have been through `as_numbers`. They have a say in the backend, and x0 and v0 in the shape."""
    given = {"M": as_numbers("M", M), "D": as_numbers("D", D), "K": as_numbers("K", K)}
    be = backend_for(given, others)
    shapes = {name: tuple(others[name].shape) for name in ("x0", "v0") if getattr(others.get(name), "ndim", 0) > 0}
    # A system given by three numbers takes its order from the initial state.
    call = Call.of("vibration", given, be, default_order=max([1, *(shape[-1] for shape in shapes.values())]))

    batch = call.batch
    n = call.order
    for name, shape in shapes.items():
        if shape[-1] != n:
            raise ValueError(f"{name} must have shape ({n},) or (..., {n}), or be a number; got shape {shape}")
        batch = broadcast(batch, shape[:-1])
    return call._replace(batch=batch, is_eager=call.is_eager and be.can_read(*others.values()))


def wants_overdamped(call: Call, damping: str) -> bool:
    """Whether the caller has asked for an overdamped system."""
    is_over = arguments.choice("damping", damping, ("over", "any")) == "over"
    if is_over and "complex" in call.dtype:
        raise TypeError("M, D and K must be real for an overdamped system; damping='any' takes complex ones")
    return is_over


def read_state(call: Call, name: str, value: Any) -> Array:
    """A column for each of its members. A number stands for all entries."""
    state = _real_array(call, name, value)
    return call.be.xp.broadcast_to(state[..., None], (*state.shape[:-1], call.order, 1))


def read_points(call: Call, name: str, value: Any) -> Array:
    """Times or frequencies, as a vector."""
    points = _real_array(call, name, value)
    if points.ndim > 1:
        raise ValueError(f"{name} must be 1-D or be a number; got shape {tuple(points.shape)}")
    return call.be.xp.reshape(points, (1,)) if points.ndim == 0 else points


def _real_array(call: Call, name: str, value: Any) -> Array:
    require_real({name: value})
    array = convert(call.be, value, "float32" if call.dtype in ("float32", "complex64") else "float64")
    require_finite(call.be, name, array)
    return array
