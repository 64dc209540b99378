"""Turn what the caller passed into arrays of one library, device and dtype, or say what is wrong with it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from qme_backends import HOST, Array, Backend, backend_of

from .._equation.matrix import dense
from . import memory


class Operands(NamedTuple):
    """Matrix arguments in the order given: each (..., n, n), or (n, 1) for a diagonal or a scalar."""

    be: Backend
    matrices: tuple[Array, ...]
    batch: tuple[int, ...]

    def stacked(self, i: int, *, keep_column: bool = False) -> Array:
        """Argument i with the full batch shape."""
        M = self.matrices[i] if keep_column else dense(self.be, self.matrices[i])
        return M if M.shape[:-2] == self.batch else self.be.xp.broadcast_to(M, (*self.batch, *M.shape[-2:]))

    def dense(self) -> list[Array]:
        """All arguments as dense matrices with the full batch shape."""
        with self.be.scope():
            return [self.stacked(i) for i in range(len(self.matrices))]


def prepare(
    arguments: Mapping[str, Any], be: Backend | None = None, *, default_order: int = 1, matrices: int = memory.SOLVE
) -> Operands:
    """Check and convert square-matrix arguments, given by name. `be` overrides the adapter that they call for."""
    values = {name: as_numbers(name, value) for name, value in arguments.items()}
    be = common_backend(values, be)
    n, batch = common_shape({name: tuple(getattr(value, "shape", ())) for name, value in values.items()})
    n = n or default_order
    be.check_shape(n, batch)
    with be.scope():
        dtype = common_dtype(be, values)
        if be.can_read(*values.values()):
            matrices += sum(map(scipy.sparse.issparse, values.values()))  # they have yet to be made dense
            memory.require_memory(be, matrices, (*batch, n, n), np.dtype(dtype).itemsize, "a dense solve")
        return Operands(be, tuple(_as_matrix(be, value, n, dtype) for value in values.values()), batch)


def as_numbers(name: str, value: Any) -> Any:
    """A Python number, a sparse matrix, or an array of a supported dtype."""
    if isinstance(value, int | float | complex) and not isinstance(value, np.generic):
        return value
    be = backend_of(value)
    if be is HOST and not scipy.sparse.issparse(value):
        if np.ma.isMaskedArray(value) and np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries; fill them first")
        try:
            value = np.asarray(value)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if _kind(be, value.dtype) is None:
        raise TypeError(f"{name} must hold integers, float32, float64, complex64 or complex128; got {value.dtype}")
    return value


def _kind(be: Backend, dtype: Any) -> str | None:
    """The name of a supported floating dtype, "integer", or None."""
    if isinstance(dtype, np.dtype):
        floating = {"f": "float32", "d": "float64", "F": "complex64", "D": "complex128"}
        return "integer" if dtype.kind in "biu" else floating.get(dtype.char)
    if be.xp.isdtype(dtype, ("bool", "integral")):
        return "integer"
    names = ("float32", "float64", "complex64", "complex128")
    return next((name for name in names if dtype == getattr(be.xp, name)), None)


def common_backend(values: Mapping[str, Any], chosen: Backend | None = None) -> Backend:
    """The adapter of the device arrays among `values`. Host arrays may accompany those of JAX and CuPy."""
    owners = {name: be for name, value in values.items() if (be := backend_of(value)) is not HOST}
    if not owners:
        return chosen or HOST
    first, be = next(iter(owners.items()))
    if chosen is not None and chosen.xp is not be.xp:
        raise TypeError(f"mesh needs JAX or NumPy coefficients, but {first} comes from {_library(values[first])}")
    be = chosen or be
    for name, value in values.items():
        foreign = owners[name].xp is not be.xp if name in owners else not be.takes_host_arrays and np.ndim(value) > 0
        if foreign:
            raise TypeError(
                f"{first} comes from {_library(values[first])} and {name} from {_library(value)}; "
                "convert them to one array library"
            )
    places = [(name, place) for name in owners if (place := be.placement(values[name])) is not None]
    for name, place in places[1:]:
        if place != places[0][1]:
            raise ValueError(f"{places[0][0]} is on device {places[0][1]} and {name} on {place}; move them to one")
    return be


def backend_for(matrices: Mapping[str, Any], companions: Mapping[str, Any]) -> Backend:
    """`common_backend`, where the `companions`, such as times or energies, may always come from the host."""
    return common_backend({**matrices, **{name: x for name, x in companions.items() if backend_of(x) is not HOST}})


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def common_shape(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, tuple[int, ...]]:
    """The order n, which is 0 if all are scalars, and the batch shape."""
    n, source, batch = 0, None, ()
    for name, shape in shapes.items():
        if not shape:
            continue
        if len(shape) > 1 and shape[-1] != shape[-2]:
            raise ValueError(f"{name} must be square in its last two axes, or 1-D for a diagonal; got shape {shape}")
        if 0 in shape:
            raise ValueError(f"{name} is empty: its shape is {shape}")
        if source is not None and shape[-1] != n:
            raise ValueError(f"{name} has shape {shape} and {source} has shape {shapes[source]}: their orders differ")
        n, source = shape[-1], source or name
        if len(shape) > 2:
            try:
                batch = np.broadcast_shapes(batch, shape[:-2])  # type: ignore[assignment]
            except ValueError:
                listed = ", ".join(f"{key} {value[:-2]}" for key, value in shapes.items() if len(value) > 2)
                raise ValueError(f"the batch shape of {name} does not broadcast with the others: {listed}") from None
    return n, batch


def common_dtype(be: Backend, values: Mapping[str, Any]) -> str:
    """The promoted dtype's name. Integer arrays count as the default float; Python numbers adapt to the arrays."""
    kinds = {_kind(be, value.dtype) for value in values.values() if hasattr(value, "dtype")}
    double = bool(kinds & {"float64", "complex128"})
    if double and not be.has_double():
        double = False
        for name, value in values.items():
            if backend_of(value) is not HOST and _kind(be, value.dtype) in ("float64", "complex128"):
                raise TypeError(f"{name} is in double precision, which {be.describe()} cannot factor; use single")
    if not kinds or "integer" in kinds:
        double = double or be.default_float() == be.xp.float64
    if kinds & {"complex64", "complex128"} or any(type(value) is complex for value in values.values()):
        return "complex128" if double else "complex64"
    return "float64" if double else "float32"


def _as_matrix(be: Backend, value: Any, n: int, dtype: str) -> Array:
    M = convert(be, value.toarray() if scipy.sparse.issparse(value) else value, dtype)
    return M if M.ndim > 1 else be.xp.broadcast_to(M[..., None], (n, 1))


def convert(be: Backend, value: Any, dtype: str) -> Array:
    """`value` on the backend, in the named dtype."""
    if backend_of(value) is HOST:
        return be.asarray(np.asarray(value, dtype=dtype))
    value, wanted = be.place(value), getattr(be.xp, dtype)
    return value if value.dtype == wanted else be.xp.astype(value, wanted)


def nonfinite(be: Backend, arguments: Mapping[str, Array]) -> str:
    """Words for the arguments that hold NaN or inf; empty if none does."""
    xp = be.xp
    names = [name for name, M in arguments.items() if not bool(xp.all(xp.isfinite(M)))]
    return f"{' and '.join(names)} {'is' if len(names) == 1 else 'are'} not finite" if names else ""


def require_finite(be: Backend, arguments: Mapping[str, Array]) -> None:
    with be.scope():
        if be.can_read(*arguments.values()) and (words := nonfinite(be, arguments)):
            raise ValueError(f"{words}: there is NaN or inf in the input")


def require_real(values: Mapping[str, Any]) -> None:
    for name, value in values.items():
        if common_dtype(backend_of(value), {name: value}).startswith("complex"):
            raise TypeError(f"{name} must be real, but it is complex")


def require_concrete(be: Backend, user: str, *arrays: Array) -> None:
    if not be.can_read(*arrays) or any(backend_of(x).detach(x) is not x for x in arrays):
        raise TypeError(f"{user} reads the values of its arguments, so it cannot be traced or differentiated")
