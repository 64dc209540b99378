"""Check the arguments of `leads.solve`, and bring them to one backend and precision."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from qme_backends import Array, Backend

from .._api.inputs import as_numbers, backend_for, convert, require_real
from .._api.stacks import checked as checked_stacks
from .._engine import Options, working_set
from .._linalg import memory
from .._linalg.dtypes import to_complex
from .._linalg.memory import Footprint, Need
from .._linalg.pieces import Piece
from .._linalg.subnormals import Usage
from ._layers import Layers

_OWN_MATRICES = 10  # an energy's coefficients, g and sigma, and the blocks as complex matrices
_OWN_RESULTS = 2  # g and sigma, beside the solvent


class Arguments(NamedTuple):
    be: Backend
    layers: Layers
    energy: Array  # real
    eta: Array
    known_eta: float | None  # None if it is traced
    need: Need | None  # None in traced code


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
    stacks = checked_stacks(blocks, be)._replace(usage=Usage(linked=2, is_rescaled=False))  # H0 and H1
    if len(stacks.batch) > 0:
        raise ValueError(f"leads.solve takes one lead at a time, but its blocks have batch shape {stacks.batch}")
    precision = np.finfo(stacks.dtype).dtype.name
    is_eager = be.can_read(*blocks.values(), *numbers.values())
    of_sweep = stacks._replace(
        values={**blocks, **numbers}, batch=shape, dtype=np.result_type(precision, np.complex64).name, is_eager=is_eager
    )

    with be.scope():
        need = None
        if is_eager:
            need = of_sweep.need("a sweep of energies", _footprint(stacks.order))
            memory.members_that_fit(be, need)  # before the blocks are made dense
        stacks.require_readable()
        layers = Layers(*(to_complex(be, M) for M in stacks.operands(Piece(())).dense()))
        damping = convert(be, numbers["eta"], precision)
        known_eta = _value_of(be, eta, damping)
        if known_eta is not None and not 0 <= known_eta < math.inf:
            raise ValueError(f"eta must be zero or positive for the retarded Green's function; got {known_eta}")
        return Arguments(be, layers, convert(be, numbers["energy"], precision), damping, known_eta, need)


def _footprint(n: int) -> Footprint:
    of_solve = working_set(Options(), n)
    return of_solve.plus(_OWN_MATRICES)._replace(results=of_solve.results + _OWN_RESULTS)


def _value_of(be: Backend, given: Any, converted: Array) -> float | None:
    if isinstance(given, Real):
        return float(given)
    return float(be.detach(converted)) if be.can_read(converted) else None
