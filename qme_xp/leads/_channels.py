"""The outgoing propagating modes of one lead at one real energy, on the host and in double precision."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qme_backends import HOST

from .._batch import Chunk, Status, succeeded
from .._linalg import dot
from .._solvent import is_singular
from ._arguments import Arguments
from ._axis import hermitian, proposals, scaled_overlap
from ._cell import require_room_for_modes, scaled_cell
from ._check import Count
from ._check_modes import Retarded, Waves, judge_waves, retarded
from ._check_subspace import Cell
from ._contacts import find_contacts
from ._layers import Coefficients, Layers
from ._modes import BREAKDOWNS
from ._noise import cleaned
from ._reduced import outgoing_on_contacts
from ._sweep import are_constant
from ._velocity import Overlap
from ._waves import bloch_waves


class _Candidate(NamedTuple):
    modes: Retarded
    channels: int


def find_channels(arguments: Arguments) -> Waves | Status:
    """The waves in the caller's units, or why there are none."""
    be = arguments.be
    require_room_for_modes(arguments.blocks.order)
    given = arguments.layers(Chunk(()))
    if not are_constant(arguments, given):
        raise TypeError("a lead's modes are chosen on the host, so leads.modes cannot be traced or differentiated")
    lead = cleaned(be, given, arguments.energies, is_orthogonal=arguments.is_orthogonal, is_eager=True)
    if not bool(lead.can_propagate):
        raise ValueError("H0 must be Hermitian for a mode to propagate, but it absorbs; leads.solve takes such a lead")
    with HOST.scope():
        layers = hermitian(Layers(*map(be.to_host, lead.layers)))
        return _at_one_energy(layers, np.float64(be.to_host(arguments.energies.real)))


def _at_one_energy(layers: Layers, energy: np.float64) -> Waves | Status:
    coefficients = layers.at(HOST, energy)
    if not all(np.isfinite(M).all() for M in coefficients):
        return Status.NONFINITE_INPUT
    cell = scaled_cell(coefficients)
    overlap = Overlap(*(cell.units[:, None] * M * cell.units for M in (layers.S0, layers.S1)))
    with contextlib.suppress(*BREAKDOWNS):
        waves = _first_verified(cell, overlap, _on_contacts(layers, coefficients, cell))
        if waves is not None:
            return waves
        if is_singular(cell.V, cell.B, cell.C):  # a flat band at this very energy
            return Status.POLE
        waves = _first_verified(cell, overlap, _on_the_full_pencil(layers, cell))
        if waves is not None:
            return waves
    return Status.INACCURATE


def _first_verified(cell: Cell, overlap: Overlap, candidates: Iterator[_Candidate]) -> Waves | None:
    for modes, channels in candidates:
        with contextlib.suppress(*BREAKDOWNS):
            waves = bloch_waves(cell, overlap, modes, channels)
            if succeeded(judge_waves(cell, overlap.S0, overlap.S1, waves, modes.bounds)):
                return waves._replace(vectors=cell.units[:, None] * waves.vectors)
    return None


def _on_contacts(layers: Layers, coefficients: Coefficients, cell: Cell) -> Iterator[_Candidate]:
    """T = T Q Qᴴ, so T takes the waves T Q to T Q · Qᴴ T Q."""
    Q = find_contacts(layers.H1, layers.S1)
    if Q is None:
        return
    surface = outgoing_on_contacts(layers, coefficients, Q)
    if succeeded(surface.status):
        channels = int(surface.channels)
        TQ = dot(surface.T, Q)
        yield _Candidate(Retarded(TQ / cell.units[:, None], dot(Q.conj().T, TQ), Count(channels, channels)), channels)


def _on_the_full_pencil(layers: Layers, cell: Cell) -> Iterator[_Candidate]:
    overlap = scaled_overlap(layers, cell)
    for proposed in proposals(cell, overlap):
        with contextlib.suppress(*BREAKDOWNS):
            modes = retarded(cell, overlap, proposed.basis)
            if modes is not None:
                yield _Candidate(modes, modes.bounds.nearest(proposed.channels))
