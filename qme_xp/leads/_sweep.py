"""Which way a lead is solved."""

from qme_backends import Backend

from .._equation.results import succeeded
from .._linalg.dtypes import to_complex
from .._linalg.failed import nan_unless
from .._linalg.pieces import Piece, in_pieces
from .._linalg.scalars import unboxed
from ._arguments import Arguments
from ._axis import on_the_axis
from ._chains import by_chains
from ._decaying import by_solvent
from ._layers import Sweep
from ._noise import NOISE, Cleaned, cleaned_hamiltonian, cleaned_overlap


def sweep(arguments: Arguments, *, is_orthogonal: bool) -> Sweep:
    """The matrices of a failed energy are NaN."""
    be, layers, energy, eta, known_eta, need = arguments
    if known_eta == 0 and not all(be.can_read(M) and be.detach(M) is M for M in (*layers, energy, eta)):
        raise TypeError("at eta = 0 a lead's modes are chosen on the host, so to trace or differentiate it use eta > 0")

    hamiltonian = cleaned_hamiltonian(be, layers, be.detach(eta))
    layers = layers._replace(H0=hamiltonian.block)
    if not is_orthogonal:
        overlap = cleaned_overlap(be, layers.S0, be.detach(energy), be.detach(eta))
        layers = layers._replace(S0=overlap.block)
        if known_eta == 0:
            _forbid_gain("S0", overlap, "")

    if known_eta == 0:
        _forbid_gain("H0", hamiltonian, ", or else only absorb")
    is_on_the_axis = known_eta == 0 and bool(hamiltonian.is_hermitian)

    def solve_piece(piece: Piece) -> Sweep:
        own = energy if piece.is_whole else energy[piece.slices]
        if is_on_the_axis:
            return _masked(be, on_the_axis(be, layers, own))
        energies = unboxed(to_complex(be, own) + 1j * to_complex(be, eta))
        found = by_chains(be, layers, energies, known_eta) if is_orthogonal and known_eta is not None else None
        return _masked(be, by_solvent(be, layers, energies) if found is None else found)

    return solve_piece(Piece(tuple(energy.shape))) if need is None else in_pieces(be, need, solve_piece)


def _masked(be: Backend, found: Sweep) -> Sweep:
    success = succeeded(found.status)
    if be.can_read(success) and not bool(be.any(~success)):
        return found
    T, g, sigma = (nan_unless(be, success, M) for M in (found.T, found.g, found.sigma))
    return found._replace(T=T, g=g, sigma=sigma)


def _forbid_gain(name: str, block: Cleaned, alternative: str) -> None:
    if bool(block.has_gain):
        raise ValueError(
            f"{name} must be Hermitian at eta = 0, where modes are chosen by their velocity{alternative}. "
            f"It is further from that than the {NOISE:g} of its couplings that would be taken for noise"
        )
