"""Which way a lead is solved."""

from functools import partial

import numpy as np

from qme_backends import Array, Backend

from .._batch import Chunk, Fallback, FallbackName, nan_unless, succeeded
from .._linalg import is_differentiated, to_complex, unboxed
from .._solvent import SOLVE_MATRICES
from ._arguments import Arguments
from ._axis import on_the_axis
from ._callback import by_callback
from ._chains import by_chains
from ._decaying import by_solvent
from ._layers import Layers, Sweep
from ._noise import cleaned
from ._reduced import decaying_on_contacts

_OWN_MATRICES = 10  # an energy's coefficients, g and sigma, and the blocks as complex matrices


def sweep(arguments: Arguments, fallback: FallbackName) -> Sweep:
    """The matrices of a failed energy are NaN."""

    def solve_chunk(chunk: Chunk) -> Sweep:
        return _masked(arguments.be, _solve(arguments, fallback, chunk), is_eager=arguments.sweep.is_eager)

    return arguments.sweep.run(solve_chunk, matrices=SOLVE_MATRICES + _OWN_MATRICES, results=3)


def _solve(arguments: Arguments, fallback_name: FallbackName, chunk: Chunk) -> Sweep:
    be = arguments.be
    energies = arguments.energies.of(chunk)
    given = arguments.layers(chunk)
    can_read = be.can_read(*map(be.detach, (*given, energies.real, energies.eta)))
    fallback = Fallback.of(fallback_name, is_eager=can_read)
    if energies.touch_the_axis and fallback is Fallback.DEVICE:
        raise TypeError('at eta = 0 modes are chosen on the host, so to trace a lead use fallback="host" or eta > 0')

    is_eager = arguments.sweep.is_eager
    lead = cleaned(be, given, energies, is_orthogonal=arguments.is_orthogonal, is_eager=is_eager)
    z = unboxed(to_complex(be, energies.real) + 1j * to_complex(be, energies.eta))
    of_constants = partial(_of_constants, is_orthogonal=arguments.is_orthogonal)
    if are_constant(arguments, given):
        return of_constants(be, lead.layers, z, lead.can_propagate)
    if fallback is Fallback.HOST or (can_read and bool(be.xp.any(lead.can_propagate | lead.has_gain))):
        is_all_real = energies.known_eta is not None and not energies.known_eta.any()
        return by_callback(be, lead, z, of_constants, is_all_real=is_all_real)
    return by_solvent(be, lead.layers, z, may_use_host=can_read)


def _of_constants(be: Backend, layers: Layers, z: Array, can_propagate: Array, *, is_orthogonal: bool) -> Sweep:
    xp = be.xp
    decaying = partial(_decaying, be, is_orthogonal=is_orthogonal)
    if not bool(xp.any(can_propagate)):
        return decaying(layers, z)

    batch = np.broadcast_shapes(tuple(z.shape), *(tuple(M.shape[:-2]) for M in layers))
    can_propagate = xp.broadcast_to(can_propagate, batch)
    found = on_the_axis(be, layers, xp.real(z), can_propagate)
    operands = (layers.spread(be, batch), xp.broadcast_to(z, batch))
    return be.repair(~can_propagate, decaying, operands, found)


def are_constant(arguments: Arguments, layers: Layers) -> bool:
    """Whether nothing is traced, and no derivative is wanted."""
    arrays = (*layers, arguments.energies.real, arguments.energies.eta)
    return arguments.sweep.is_eager and not is_differentiated(arguments.be, *arrays)


def _decaying(be: Backend, layers: Layers, z: Array, *, is_orthogonal: bool) -> Sweep:
    """Constant blocks can be searched for a cheaper way."""
    found = by_chains(be, layers, z) if is_orthogonal else None
    if found is not None:
        return found
    found = decaying_on_contacts(be, layers, z)
    if found is None:
        return by_solvent(be, layers, z)
    batch = tuple(found.status.shape)
    operands = (layers.spread(be, batch), be.xp.broadcast_to(z, batch))
    return be.repair(~succeeded(found.status), partial(by_solvent, be), operands, found)


def _masked(be: Backend, found: Sweep, *, is_eager: bool) -> Sweep:
    success = succeeded(found.status)
    if is_eager and not bool(be.xp.any(~success)):
        return found
    T, g, sigma = (nan_unless(be, success, M) for M in (found.T, found.g, found.sigma))
    return found._replace(T=T, g=g, sigma=sigma)
