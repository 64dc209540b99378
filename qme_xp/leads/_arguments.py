"""Check the arguments of `leads.solve`, and bring them to one backend and precision."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from .._api.inputs import as_numbers, backend_for, convert, prepare, require_finite, require_real
from .._engine import Options, working_set
from .._linalg import memory
from .._linalg.dtypes import entry_bytes, is_single, to_complex
from ._layers import Layers


class Arguments(NamedTuple):
    be: Backend
    layers: Layers
    energy: Array  # real
    eta: Array
    known_eta: float | None  # None if it is traced


def checked(blocks: Mapping[str, Any], energy: Any, eta: Any) -> Arguments:
    """`blocks` has the fields of `Layers`."""
    blocks = {name: as_numbers(name, block) for name, block in blocks.items()}
    numbers = {"energy": as_numbers("energy", energy), "eta": eta if isinstance(eta, Real) else as_numbers("eta", eta)}
    require_real(numbers)
    shape = tuple(getattr(numbers["energy"], "shape", ()))
    if len(shape) > 1 or 0 in shape or getattr(numbers["eta"], "ndim", 0) > 0:
        raise ValueError(
            f"energy must be a number or a 1-D array with entries, and eta a number; energy has shape {shape}"
        )
    be = backend_for(blocks, numbers)
    operands = prepare(blocks, be)
    if len(operands.batch) > 0:
        raise ValueError(f"leads.solve takes one lead at a time, but its blocks have batch shape {operands.batch}")
    given = dict(zip(blocks, operands.dense(), strict=True))
    require_finite(be, given)

    with be.scope():
        layers = Layers(**{name: to_complex(be, M) for name, M in given.items()})
        H0 = layers.H0
        precision = "float32" if is_single(be, H0) else "float64"
        damping = convert(be, numbers["eta"], precision)
        known_eta = _value_of(be, eta, damping)
        if known_eta is not None and not 0 <= known_eta < math.inf:
            raise ValueError(f"eta must be zero or positive for the retarded Green's function; got {known_eta}")
        stack = (*shape, *H0.shape)
        memory.require_matrices(be, working_set(Options()), stack, entry_bytes(be, H0), "a sweep of energies")
        return Arguments(be, layers, convert(be, numbers["energy"], precision), damping, known_eta)


def _value_of(be: Backend, given: Any, converted: Array) -> float | None:
    if isinstance(given, Real):
        return float(given)
    return float(be.detach(converted)) if be.can_read(converted) else None
