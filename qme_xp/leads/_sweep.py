"""Which way a lead is solved."""

from functools import partial

from qme_backends import Array, Backend

from .._batch import Chunk, nan_unless, succeeded
from .._linalg import to_complex, unboxed
from .._solvent import SOLVE_MATRICES
from ._arguments import Arguments
from ._axis import on_the_axis
from ._chains import by_chains
from ._decaying import by_solvent
from ._layers import Layers, Sweep
from ._noise import cleaned
from ._reduced import decaying_on_contacts

_OWN_MATRICES = 10  # an energy's coefficients, g and sigma, and the blocks as complex matrices


def sweep(arguments: Arguments) -> Sweep:
    """The matrices of a failed energy are NaN."""

    def solve_chunk(chunk: Chunk) -> Sweep:
        return _masked(arguments.be, _solve(arguments, chunk), is_eager=arguments.sweep.is_eager)

    return arguments.sweep.run(solve_chunk, matrices=SOLVE_MATRICES + _OWN_MATRICES, results=3)


def _solve(arguments: Arguments, chunk: Chunk) -> Sweep:
    be = arguments.be
    xp = be.xp
    energies = arguments.energies.of(chunk)
    given = arguments.layers(chunk)
    is_eager = arguments.sweep.is_eager
    is_constant = are_constant(arguments, given)
    if energies.touch_the_axis and not is_constant:
        raise TypeError("at eta = 0 a lead's modes are chosen on the host, so to trace or differentiate it use eta > 0")

    layers, can_propagate = cleaned(be, given, energies, is_orthogonal=arguments.is_orthogonal, is_eager=is_eager)
    z = unboxed(to_complex(be, energies.real) + 1j * to_complex(be, energies.eta))
    if not is_constant:
        return by_solvent(be, layers, z, may_use_host=be.can_read(*map(be.detach, (*layers, z))))
    decaying = partial(_decaying, be, is_orthogonal=arguments.is_orthogonal)
    if not bool(xp.any(can_propagate)):
        return decaying(layers, z)

    can_propagate = xp.broadcast_to(can_propagate, chunk.batch)
    found = on_the_axis(be, layers, energies.real, can_propagate)
    operands = (layers.spread(be, chunk.batch), xp.broadcast_to(z, chunk.batch))
    return be.repair(~can_propagate, decaying, operands, found)


def are_constant(arguments: Arguments, layers: Layers) -> bool:
    """Whether nothing is traced, and no derivative is wanted."""
    arrays = (*layers, arguments.energies.real, arguments.energies.eta)
    return arguments.sweep.is_eager and all(arguments.be.detach(M) is M for M in arrays)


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
