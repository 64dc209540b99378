"""A lead whose hopping has low rank, solved on its contacts Q. This only proposes g.

The neighbours act on a layer's wave ψ within the span of Q, so B ψ lies in that span too. Such waves have the basis
P = orth((i a Q Qᴴ − B)⁻¹ Q), for any a. The imaginary term keeps that matrix regular where a layer alone has a level.
In the bases P and Q the equation has the order of Q, and its Green's function is that of the lead: g Q = P g_small.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from qme_backends import HOST, Array, Backend

from .._batch import for_each_member
from .._linalg import adjoint, compiled, dot, each, norm_inf, power_of_two
from .._solvent import Options, minimal_solvent
from ._cell import scaled_cell
from ._check import Surface
from ._check_contacts import Proposed, judge_decaying_contacts, judge_outgoing_contacts
from ._contacts import could_reduce, find_contacts, touches_few_sites
from ._layers import Coefficients, Layers, Sweep
from ._modes import BREAKDOWNS, outgoing, schur_forms
from ._velocity import Overlap


class _Reduced(NamedTuple):
    small: Coefficients  # Qᴴ M P / unit, for each coefficient M
    P: Array
    unit: Array  # of energy


def decaying_on_contacts(be: Backend, layers: Layers, energies: Array) -> Sweep | None:
    """For constant blocks. None if the rank is not low; an energy that fails is left to the full problem."""
    if not could_reduce(layers.H0.shape[-1]):
        return None
    H1 = be.to_host(layers.H1)
    S1 = be.to_host(layers.S1)
    if touches_few_sites(H1, S1):
        return None  # the solver itself then doubles on blocks of that order, which is quicker
    contacts = find_contacts(H1, S1)
    if contacts is None:
        return None
    full = layers.at(be, energies)
    Q = be.xp.broadcast_to(be.asarray(contacts), (*full.B.shape[:-1], contacts.shape[-1]))
    reduced = _reduce(be, full, Q)
    T_small = minimal_solvent(be, Options(may_use_host=False), *reduced.small).X
    proposed = _from_solvent(be, full, Q, reduced, T_small)
    surface = judge_decaying_contacts(be, proposed)
    return Sweep(surface.T, surface.g, be.matmul(full.V, surface.T), surface.channels, surface.status)


def outgoing_on_contacts(layers: Layers, full: Coefficients, Q: np.ndarray | None) -> Surface:
    """At real energies, on the host. Without a Q, every site is a contact.

    It fails at a band edge, a crossing or a pole, which need the check of the modes themselves.
    """
    if Q is None:
        Q = np.broadcast_to(np.eye(full.B.shape[-1], dtype=complex), full.B.shape)
        reduced = _Reduced(full, P=Q, unit=np.float64(1))
    else:
        reduced = _reduce(HOST, full, Q)
    # The current and the overlap are forms on the waves, so they take P on both sides.
    P = reduced.P
    hopping, S0, S1 = (dot(adjoint(HOST, P), M, P) for M in (full.V / reduced.unit, layers.S0, layers.S1))
    is_finite = np.isfinite(sum(reduced.small)).all(axis=(-2, -1))
    operands = (reduced.small, hopping, Overlap(S0, S1))
    g_small = for_each_member(HOST, is_finite, _outgoing_green, operands, np.full_like(hopping, math.nan))
    return judge_outgoing_contacts(_in_full(HOST, full, Q, reduced, g_small))


def _outgoing_green(small: Coefficients, hopping: np.ndarray, overlap: Overlap) -> np.ndarray:
    """NaN unless the outgoing roots stand apart from the others."""
    V, B, C, units = cell = scaled_cell(small)
    hopping, S0, S1 = (units[:, None] * M * units for M in (hopping, *overlap))
    n = len(B)
    with contextlib.suppress(*BREAKDOWNS):
        form, width = next(schur_forms(V, B, C))
        modes = outgoing(hopping, Overlap(S0, S1), form, width)
        if modes.basis.shape[1] == n and not modes.parts_a_cluster:
            here = modes.basis[:n]
            ahead = modes.basis[n:]
            return cell.given_green(dot(here, HOST.inv(dot(-B, here) - dot(V, ahead))))
    return np.full_like(B, math.nan)


@compiled
def _reduce(be: Backend, full: Coefficients, Q: Array) -> _Reduced:
    mul = be.matmul
    Qh = adjoint(be, Q)
    unit = each(power_of_two(be, norm_inf(be, full.V)))
    absorbing = 1j * mul(Q, Qh) - full.B * (1 / unit)
    P, _ = be.xp.linalg.qr(be.factor(absorbing)(Q))
    small = Coefficients(*(mul(Qh, mul(M, P)) * (1 / unit) for M in full))
    return _Reduced(small, P, unit)


@compiled
def _from_solvent(be: Backend, full: Coefficients, Q: Array, reduced: _Reduced, T: Array) -> Proposed:
    g_small = be.inv(-reduced.small.B - be.matmul(reduced.small.V, T))
    return _in_full(be, full, Q, reduced, g_small)


def _in_full(be: Backend, full: Coefficients, Q: Array, reduced: _Reduced, g_small: Array) -> Proposed:
    """g = (−B − V g C)⁻¹, where V g C needs only g Q."""
    mul = be.matmul
    gQ = mul(reduced.P, g_small) * (1 / reduced.unit)
    sigma = mul(mul(full.V, gQ), mul(adjoint(be, Q), full.C))
    return Proposed(full.V, full.B, full.C, g=be.inv(-full.B - sigma), Q=Q)
