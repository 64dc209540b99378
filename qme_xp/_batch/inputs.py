"""Turn what the caller passed into arrays of one library, device and dtype, or say what is wrong with it."""

from collections.abc import Mapping
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from qme_backends import HOST, Array, Backend, backend_of

from .._linalg import first_flagged, place

NOT_FINITE = "There is NaN or inf in the input"

_NUMBERS = (int, float, complex)
_FLOATING = {"f": "float32", "d": "float64", "F": "complex64", "D": "complex128"}
_DOUBLE = {"float64", "complex128"}
_COMPLEX = {"complex64", "complex128"}


class Shape(NamedTuple):
    order: int
    batch: tuple[int, ...]


def as_numbers(name: str, value: Any) -> Any:
    """A Python number, a sparse matrix, or an array of a supported dtype."""
    if isinstance(value, _NUMBERS) and not isinstance(value, np.generic):
        return value
    be = backend_of(value)
    if be is HOST and type(value) is not np.ndarray and not scipy.sparse.issparse(value):
        if np.ma.isMaskedArray(value) and np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries; fill them first")
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
        except (TypeError, RuntimeError) as error:
            advice = "If it is a list of traced or device arrays, join them with their own library's `stack`"
            raise ValueError(f"{name} is not a rectangular array of numbers. {advice}") from error
    if _kind(be, value.dtype) is None:
        raise TypeError(f"{name} must hold integers, float32, float64, complex64 or complex128; got {value.dtype}")
    return value


def _kind(be: Backend, dtype: Any) -> str | None:
    """The name of a supported floating dtype, "integer", or None."""
    if isinstance(dtype, np.dtype):
        return "integer" if dtype.kind in "biu" else _FLOATING.get(dtype.char)
    if be.xp.isdtype(dtype, ("bool", "integral")):
        return "integer"
    return next((name for name in _FLOATING.values() if dtype == getattr(be.xp, name)), None)


def floating_name(be: Backend, array: Array) -> str | None:
    """That of its dtype; None for integers."""
    kind = _kind(be, array.dtype)
    return None if kind == "integer" else kind


def common_backend(values: Mapping[str, Any], chosen: Backend | None = None) -> Backend:
    """The adapter of the device arrays among `values`. Host arrays may accompany those of JAX and CuPy."""
    adapters = {name: backend_of(value) for name, value in values.items()}
    owners = {name: adapter for name, adapter in adapters.items() if adapter is not HOST}
    if len(owners) == 0:
        return HOST if chosen is None else chosen
    first, be = next(iter(owners.items()))
    if chosen is not None:
        if chosen.xp is not be.xp:
            raise TypeError(f"mesh needs JAX or NumPy coefficients, but {first} comes from {_library(values[first])}")
        be = chosen

    for name, value in values.items():
        if name in owners:
            is_welcome = owners[name].xp is be.xp
        else:
            is_welcome = be.device_info.takes_host_arrays or np.ndim(value) == 0
        if not is_welcome:
            raise TypeError(
                f"{first} comes from {_library(values[first])} and {name} from {_library(value)}; "
                "convert them to one array library"
            )
    location = be.device_info.location
    if location is None or location in (owner.device_info.location for owner in owners.values()):
        _require_one_device(owners)  # otherwise they all move to the mesh that was chosen
    return be


def _require_one_device(adapters: Mapping[str, Backend]) -> None:
    locations = {name: be.device_info.location for name, be in adapters.items()}
    bound = [name for name, location in locations.items() if location is not None]
    for name in bound[1:]:
        first = bound[0]
        if locations[name] != locations[first]:
            raise ValueError(
                f"{first} is on device {locations[first]} and {name} on {locations[name]}; move them to one"
            )


def backend_for(matrices: Mapping[str, Any], companions: Mapping[str, Any]) -> Backend:
    """`common_backend`, where the `companions`, such as times or energies, may always come from the host."""
    on_a_device = {name: value for name, value in companions.items() if backend_of(value) is not HOST}
    return common_backend({**matrices, **on_a_device})


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def common_shape(values: Mapping[str, Any], default_order: int = 1) -> Shape:
    """That of square matrices, diagonals and scalars together. Scalars alone have the `default_order`."""
    shapes = {name: tuple(value.shape) for name, value in values.items() if getattr(value, "ndim", 0) > 0}
    if len(shapes) == 0:
        return Shape(default_order, ())
    first = next(iter(shapes))
    n = shapes[first][-1]
    batch: tuple[int, ...] = ()
    for name, shape in shapes.items():
        if len(shape) > 1 and shape[-1] != shape[-2]:
            raise ValueError(f"{name} must be square in its last two axes, or 1-D for a diagonal; got shape {shape}")
        if 0 in shape:
            raise ValueError(f"{name} is empty: its shape is {shape}")
        if shape[-1] != n:
            raise ValueError(f"{name} has shape {shape} and {first} has shape {shapes[first]}: their orders differ")
        if len(shape) > 2:
            try:
                batch = broadcast(batch, shape[:-2])
            except ValueError:
                listed = ", ".join(f"{key} {other[:-2]}" for key, other in shapes.items() if len(other) > 2)
                raise ValueError(f"the batch shape of {name} does not broadcast with the others: {listed}") from None
    return Shape(n, batch)


def broadcast(first: tuple[int, ...], second: tuple[int, ...]) -> tuple[int, ...]:
    """As `numpy.broadcast_shapes`, for the symbolic sizes of an exported program too."""
    sizes = []
    for left, right in zip_longest(reversed(first), reversed(second), fillvalue=1):
        if not (left == right or left == 1 or right == 1):
            raise ValueError(f"the batch shapes {first} and {second} do not broadcast")
        sizes.append(right if left == 1 else left)
    return tuple(reversed(sizes))


def common_dtype(be: Backend, values: Mapping[str, Any]) -> str:
    """The promoted dtype's name. Integer arrays count as the default float; Python numbers adapt to the arrays."""
    kinds = {name: _kind(be, value.dtype) for name, value in values.items() if hasattr(value, "dtype")}
    doubles = [name for name, kind in kinds.items() if kind in _DOUBLE]
    is_double = len(doubles) > 0 and be.device_info.has_double
    if not is_double:
        # Host arrays are rounded to what the device has, as its own library would round them.
        for name in doubles:
            if backend_of(values[name]) is not HOST:
                raise TypeError(
                    f"{name} is in double precision, which {be.device_info.describe()} cannot factor; use single"
                )
        if len(kinds) == 0 or "integer" in kinds.values():
            is_double = be.device_info.default_float == be.xp.float64

    has_complex_number = any(type(value) is complex for value in values.values())
    if has_complex_number or not _COMPLEX.isdisjoint(kinds.values()):
        return "complex128" if is_double else "complex64"
    return "float64" if is_double else "float32"


def convert(be: Backend, value: Any, dtype: str) -> Array:
    """`value` as a dense array on the backend, in the named dtype."""
    if backend_of(value) is HOST:
        if be is HOST and type(value) is np.ndarray:  # the usual case, in which a small solve feels every call
            return np.asarray(value, dtype)
        return be.asarray(np.asarray(value.toarray() if scipy.sparse.issparse(value) else value, dtype=dtype))
    value = be.device_info.place(value)
    wanted = getattr(be.xp, dtype)
    return value if value.dtype == wanted else be.xp.astype(value, wanted)


def first_nonfinite(be: Backend, name: str, M: Array, origin: tuple[int, ...] = ()) -> str | None:
    """Such as ``B[0, 1] = nan``, or None. M may be a chunk of the argument that begins at `origin`."""
    index = first_flagged(be, ~be.xp.isfinite(M))
    if index is None:
        return None
    return f"{name}{place(index, origin)} = {be.to_host(be.detach(M)[index])}"


def nonfinite(entries: Mapping[str, str]) -> str:
    """A message on the arguments that hold NaN or inf, from the first such entry of each."""
    return f"{listed(list(entries))} not finite: {', '.join(entries.values())}"


def listed(names: list[str]) -> str:
    """Such as "A and B are"."""
    return f"{' and '.join(names)} {'is' if len(names) == 1 else 'are'}"


def require_finite(be: Backend, name: str, M: Array) -> None:
    """Traced code cannot look, and lets it pass."""
    entry = first_nonfinite(be, name, M) if be.can_read(M) else None
    if entry is not None:
        raise ValueError(f"{nonfinite({name: entry})}. {NOT_FINITE}")


def has_imaginary_part(value: Any) -> bool:
    """By its type."""
    if not hasattr(value, "dtype"):
        return isinstance(value, complex)
    return _kind(backend_of(value), value.dtype) in _COMPLEX


def require_real(values: Mapping[str, Any]) -> None:
    for name, value in values.items():
        if has_imaginary_part(value):
            raise TypeError(f"{name} must be real, but it is complex")


def are_constant(be: Backend, *arrays: Array) -> bool:
    """Whether none is traced or differentiated."""
    return be.can_read(*arrays) and all(backend_of(x).detach(x) is x for x in arrays)


def require_concrete(be: Backend, user: str, *arrays: Array) -> None:
    if not are_constant(be, *arrays):
        raise TypeError(f"{user} reads the values of its arguments, so it cannot be traced or differentiated")


def constant_value(value: Any) -> Any:
    """A copy on the host, which can be had of a constant even inside traced code; None if `value` is traced."""
    be = backend_of(value)
    try:
        return value if be is HOST else be.to_host(value)
    except TypeError:
        return None
