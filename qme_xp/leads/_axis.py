"""A Hermitian lead at real energies: the limit as eta falls to zero, on the host and in double precision."""

import contextlib
from collections.abc import Iterator
from operator import itemgetter

import numpy as np

from qme_backends import HOST, Array, Backend, map_arrays

from .._batch import Status, for_each_member, succeeded
from .._linalg import adjoint, dot, power_of_two
from .._solvent import is_singular
from ._cell import require_room_for_modes, scaled_cell
from ._check import Surface, judge_outgoing, refused
from ._check_subspace import Cell
from ._contacts import find_contacts
from ._layers import Coefficients, Layers, Sweep, unsolved
from ._modes import BREAKDOWNS, outgoing, schur_forms
from ._reduced import outgoing_on_contacts
from ._velocity import Outgoing, Overlap

_GROUP_ENTRIES = 2**12  # in a stack of energies that are checked together: enough to share the cost of each call


def on_the_axis(be: Backend, layers: Layers, energy: Array, wanted: Array) -> Sweep:
    """For the `wanted` members. The blocks and the energies broadcast to their shape."""
    n = layers.H0.shape[-1]
    require_room_for_modes(n)
    batch = tuple(wanted.shape)
    most_members = max(1, _GROUP_ENTRIES // n**2)

    def solve(layers: Layers, energy: np.ndarray, wanted: np.ndarray) -> Sweep:
        exact = hermitian(layers)
        contacts = find_contacts(exact.H1, exact.S1)
        if contacts is not None:
            contacts = np.broadcast_to(contacts, (*batch, *contacts.shape[-2:]))
        found = map_arrays(np.array, unsolved(HOST, batch, layers.H0, Status.NONFINITE_INPUT))
        operands = (exact.spread(HOST, batch), contacts, np.broadcast_to(energy, batch))
        members = np.argwhere(wanted & np.isfinite(energy))
        with HOST.scope():
            for first in range(0, len(members), most_members):
                group = tuple(members[first : first + most_members].T)
                part = _at_energies(*map_arrays(itemgetter(group), operands))
                for stack, values in zip(found, part, strict=True):
                    stack[group] = values
        return found

    return be.on_host(solve, unsolved(be, batch, layers.H0, Status.NONFINITE_INPUT), layers, energy, wanted)


def hermitian(layers: Layers) -> Layers:
    """In double precision, and with no rounding left between H0 or S0 and its adjoint."""
    H0, H1, S0, S1 = (np.asarray(M, complex) for M in layers)
    return Layers(H0 / 2 + adjoint(HOST, H0) / 2, H1, S0 / 2 + adjoint(HOST, S0) / 2, S1)


def _at_energies(layers: Layers, contacts: np.ndarray | None, energies: np.ndarray) -> Sweep:
    coefficients = layers.at(HOST, np.asarray(energies, float))
    surface = outgoing_on_contacts(layers, coefficients, contacts)
    surface = for_each_member(HOST, ~succeeded(surface.status), _on_the_full_pencil, (layers, coefficients), surface)
    return Sweep(surface.T, surface.g, dot(coefficients.V, surface.T), surface.channels, surface.status)


def _on_the_full_pencil(layers: Layers, coefficients: Coefficients) -> Surface:
    n = len(layers.H0)
    if not all(np.isfinite(M).all() for M in coefficients):
        return refused(n, Status.NONFINITE_INPUT)
    cell = scaled_cell(coefficients)
    with contextlib.suppress(*BREAKDOWNS):
        return _surface(cell, scaled_overlap(layers, cell))
    return refused(n, Status.INACCURATE)


def _surface(cell: Cell, overlap: Overlap) -> Surface:
    """Modes are proposed until the check can decide."""
    n = len(cell.B)
    if is_singular(cell.V, cell.B, cell.C):  # a flat band at this very energy
        return refused(n, Status.POLE)
    for modes in proposals(cell, overlap):
        with contextlib.suppress(*BREAKDOWNS):
            surface = judge_outgoing(cell, overlap, modes)
            if surface.status != Status.INACCURATE:
                return surface
    return refused(n, Status.INACCURATE)


def proposals(cell: Cell, overlap: Overlap) -> Iterator[Outgoing]:
    """Choices of n modes, each with an orthonormal basis."""
    for form, width in schur_forms(cell.V, cell.B, cell.C):
        with contextlib.suppress(*BREAKDOWNS):
            modes = outgoing(cell.V, overlap, form, width, cell)
            needs_qz = modes.parts_a_cluster and form.excess is not None  # close roots need a stable form
            if modes.basis.shape[1] == len(cell.B) and not needs_qz:
                yield modes._replace(basis=HOST.xp.linalg.qr(modes.basis).Q)


def scaled_overlap(layers: Layers, cell: Cell) -> Overlap:
    """In the cell's units, and with a unit of energy that makes it of size one."""
    S0, S1 = (cell.units[:, None] * M * cell.units for M in (layers.S0, layers.S1))
    size = power_of_two(HOST, np.abs(S0).max())
    return Overlap(S0 / size, S1 / size)
