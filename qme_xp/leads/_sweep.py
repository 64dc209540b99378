"""Which way a lead is solved."""

from functools import partial

from qme_backends import Array, Backend

from .._batch import Piece, in_pieces, nan_unless, succeeded
from .._linalg import to_complex, unboxed
from ._arguments import Arguments, Energies
from ._axis import on_the_axis
from ._chains import by_chains
from ._decaying import by_solvent
from ._layers import Layers, Sweep
from ._noise import cleaned
from ._reduced import decaying_on_contacts


def sweep(arguments: Arguments) -> Sweep:
    """The matrices of a failed energy are NaN."""

    def solve_piece(piece: Piece) -> Sweep:
        return _masked(arguments.be, _solve(arguments, piece))

    if arguments.need is None:
        return solve_piece(Piece(arguments.batch))
    return in_pieces(arguments.be, arguments.need, solve_piece)


def _solve(arguments: Arguments, piece: Piece) -> Sweep:
    be = arguments.be
    xp = be.xp
    energies = arguments.energies.of(piece)
    given = arguments.layers(piece)
    is_constant = are_constant(be, given, energies)
    if energies.touch_the_axis and not is_constant:
        raise TypeError("at eta = 0 a lead's modes are chosen on the host, so to trace or differentiate it use eta > 0")

    layers, can_propagate = cleaned(be, given, energies, is_orthogonal=arguments.is_orthogonal)
    z = unboxed(to_complex(be, energies.real) + 1j * to_complex(be, energies.eta))
    if not is_constant:
        return by_solvent(be, layers, z)
    decaying = partial(_decaying, be, is_orthogonal=arguments.is_orthogonal)
    if not bool(be.any(can_propagate)):
        return decaying(layers, z)

    can_propagate = xp.broadcast_to(can_propagate, piece.batch)
    found = on_the_axis(be, layers, energies.real, can_propagate)
    operands = (layers.spread(be, piece.batch), xp.broadcast_to(z, piece.batch))
    return be.repair(~can_propagate, decaying, operands, found)


def are_constant(be: Backend, layers: Layers, energies: Energies) -> bool:
    """Whether nothing is traced, and no derivative is wanted."""
    return all(be.can_read(M) and be.detach(M) is M for M in (*layers, energies.real, energies.eta))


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


def _masked(be: Backend, found: Sweep) -> Sweep:
    success = succeeded(found.status)
    if be.can_read(success) and not bool(be.any(~success)):
        return found
    T, g, sigma = (nan_unless(be, success, M) for M in (found.T, found.g, found.sigma))
    return found._replace(T=T, g=g, sigma=sigma)
