"""A hopping of low rank: the reduced problem, its check, and the way back to the full one."""

import numpy as np
import pytest
import scipy.linalg

from qme_xp import Status, leads
from qme_xp.leads import _axis, _modes, _reduced, _sweep

from ..reference import error
from .test_accuracy import chain
from .test_modes import unitary

N = 18
U = unitary(N)
BONDS = np.eye(N, k=1) + np.eye(N, k=-1)
LINK = np.eye(N, k=1 - N)


def turned(M):
    return U @ M @ U.conj().T


def folded_green(z, t=1):
    """Of a uniform chain with the hopping t, of which a layer holds N sites."""
    closed = z * np.eye(N) - t * BONDS + 0j
    closed[-1, -1] -= t * chain(z / t)
    return turned(np.linalg.inv(closed))


@pytest.fixture
def reduced_only(monkeypatch):
    monkeypatch.setattr(_axis, "_on_the_full_pencil", lambda *operands: pytest.fail("the full pencil was used"))
    monkeypatch.setattr(_sweep, "by_solvent", lambda *operands: pytest.fail("the full problem was solved"))


@pytest.mark.usefixtures("reduced_only")
@pytest.mark.parametrize("eta", [0, 1e-6])
def test_a_long_layer_is_solved_on_its_contacts_even_at_its_own_levels(eager, eta):
    energies = np.array([0.3, 2.5, 2 * np.cos(5 * np.pi / (N + 1)), 2 * np.cos(5 * np.pi / (N - 1))])
    lead = eager.call(leads.solve, turned(BONDS), turned(LINK), energies, eta=eta)
    for i, energy in enumerate(energies):
        g = folded_green(energy + 1j * eta)
        assert error(lead.g[i], g) < 1e-12
        assert error(lead.T[i], g @ turned(LINK.T)) < 1e-12
        assert error(lead.sigma[i], turned(LINK) @ g @ turned(LINK.T)) < 1e-12
    assert lead.channels.tolist() == ([1, 0, 1, 1] if eta == 0 else [0] * 4)


@pytest.mark.usefixtures("reduced_only")
def test_a_stack_with_overlaps_is_reduced_on_and_off_the_axis():
    t = np.array([1, 1.5])[:, None, None]
    z = np.array([0.3, 0.3 + 0.01j])
    overlaps = {"S0": np.eye(N) + 0.1 * turned(BONDS), "S1": 0.1 * turned(LINK)}
    lead = leads.solve(t * turned(BONDS), t * turned(LINK), z, **overlaps)
    for i, j in np.ndindex(2, 2):
        assert error(lead.g[i, j], folded_green(z[i], t[j].item() - 0.1 * z[i])) < 1e-12


def test_a_band_edge_and_a_crossing_go_to_the_full_problem():
    energies = [2, 0, 0.3]
    lead = leads.solve(BONDS, LINK, energies)  # not turned, as that rounding would open a gap at the crossing
    assert max(error(turned(g), folded_green(E)) for g, E in zip(lead.g, energies, strict=True)) < 6e-8
    assert lead.channels.tolist() == [0, 1, 1]


def test_a_chain_in_tiny_units_is_not_taken_for_rounding():
    H0 = scipy.linalg.block_diag(1e-20, BONDS + 0.3 * np.eye(N))
    lead = leads.solve(H0, scipy.linalg.block_diag(1e-20, LINK), 0)
    assert (lead.g[0, 0], lead.channels) == pytest.approx((1e20 * chain(-1), 2))


def test_a_pole_is_still_named():
    bonds = np.diag(np.resize([0.5, 1], N - 1), 1)
    assert leads.solve(bonds + bonds.T, LINK, [0, 0.7], throw=False).status.tolist() == [Status.POLE, 0]


@pytest.mark.parametrize("eta", [0, 1e-3])
def test_an_inaccurate_proposal_is_refused(monkeypatch, eta):
    in_full = _reduced._in_full
    monkeypatch.setattr(_reduced, "_in_full", lambda *operands: in_full(*operands[:-1], operands[-1] * (1 + 1e-6)))
    assert error(leads.solve(turned(BONDS), turned(LINK), 0.3, eta=eta).g, folded_green(0.3 + 1j * eta)) < 1e-12


def test_incoming_modes_are_refused_on_the_contacts(monkeypatch):
    monkeypatch.setattr(_reduced, "outgoing", lambda V, *others: _modes.outgoing(-V, *others))
    assert error(leads.solve(turned(BONDS), turned(LINK), 0.3).g, folded_green(0.3)) < 1e-12
