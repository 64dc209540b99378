from functools import partial

import numpy as np
import pytest

from qme_xp import SolveError, Status, leads

from ..reference import by_mpmath, error
from ..solvent.fields import strip, zigzag

CELL, LINK = np.array([[0.0, 1], [1, 0]]), np.array([[0.0, 0], [1, 0]])


def test_a_chain_with_two_sites_a_cell(lib):
    E = np.linspace(-2, 2, 21)
    lead = lib.call(leads.solve, CELL, LINK, E)
    np.testing.assert_allclose(np.trace(lead.sigma, axis1=1, axis2=2), E / 2 - 1j * np.sqrt(1 - E**2 / 4), atol=1e-7)
    assert lead.channels.tolist() == [0] + [1] * 19 + [0]


@pytest.mark.parametrize("eta", [0, 1e-9])
@pytest.mark.parametrize("width", [3, 5, 11])
def test_strips_inside_bands_and_at_their_edges(width, eta):
    H0 = strip(width, 0j)[0][1].real
    for energy in (0, 1, -1, 0.37, 2**0.5, 2, 3, 5):
        lead, d = leads.solve(H0, -1, energy, eta=eta), np.abs(energy - np.linalg.eigvalsh(H0))
        assert error(lead.T, strip(width, complex(energy, eta))[1]) < (1e-7 if np.isclose(d, 2).any() else 1e-12)
        assert lead.channels == (0 if eta else np.sum(d < 2 - 1e-9))


@pytest.mark.parametrize("hopping", [-1, 0.6 + 0.3j])
def test_a_lead_that_comes_apart_into_chains(lib, hopping):
    H0 = np.array([[0.3, -1j, 0], [1j, -0.2, -1], [0, -1, 0.5]])
    energies = np.array([0.1, 4, np.linalg.eigvalsh(H0)[0] + 2 * abs(hopping)])  # the last is a band edge
    lead, H1 = lib.call(partial(leads.solve, eta=1e-6), H0, hopping * np.eye(3), energies), hopping * np.eye(3)
    for energy, T, g in zip(energies, lead.T, lead.g, strict=True):
        B = H0 - (energy + 1e-6j) * np.eye(3)
        expected = by_mpmath(H1, B, H1.conj())
        assert max(error(T, expected), error(g, np.linalg.inv(-B - H1 @ expected))) < 1e-9


def test_degenerate_modes_of_opposite_velocity_in_a_turned_basis():
    U = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)) + 0.3j)[0]
    lead = leads.solve(0, U * [1, -2, 3] @ U.conj().T, 0)
    assert error(lead.g, U * (-1j / np.array([1, 2, 3])) @ U.conj().T) < 1e-14
    assert lead.channels == 3


def test_a_clean_ribbon_transmits_its_channels():
    (H0, H1), E = zigzag(8), np.linspace(-2.9, 2.9, 24)
    right, left = leads.solve(H0, H1, E), leads.solve(H0, H1.T, E)
    G = np.linalg.inv(E[:, None, None] * np.eye(8) - H0 - right.sigma - left.sigma)
    widths = [1j * (side.sigma - side.sigma.conj().mT) for side in (left, right)]
    assert min(np.linalg.eigvalsh(width).min() for width in widths) > -1e-12
    np.testing.assert_allclose(
        np.trace(widths[0] @ G @ widths[1] @ G.conj().mT, axis1=1, axis2=2), right.channels, atol=1e-9
    )
    assert set(right.channels.tolist()) >= {1, 2, 3}


def test_overlaps_and_the_limit_from_above():
    H0, H1, S1 = np.random.default_rng(0).standard_normal((3, 3, 3)) + 0.2j
    H0, S0, S1, z = (H0 + H0.conj().T) / 8, np.diag([1, 1.2, 0.9]), 0.05 * S1, -2 + 1e-14j
    T = by_mpmath(H1 - z * S1, H0 - z * S0, H1.conj().T - z * S1.conj().T)
    lead = leads.solve(H0, H1, -2, S0=S0, S1=S1)
    assert lead.channels > 0
    assert error(lead.g, np.linalg.inv(z * S0 - H0 - (H1 - z * S1) @ T)) < 1e-12


def test_a_pole_fails_by_name_and_alone(eager):
    with pytest.raises(SolveError, match=r"POLE in 1 of 3 energies.*energy 0:") as caught:
        eager.call(leads.solve, CELL / 2, LINK, [-1, 0, 0.2])
    lead = eager.get(caught.value.solution)
    assert lead.status.tolist() == [0, Status.POLE, 0]
    assert np.isfinite(lead.g[::2]).all()


def test_jit_and_derivatives(jax):
    z = 0.6 + 0.01j
    slope = jax.jit(jax.grad(lambda E: leads.solve(0, 1, E, eta=0.01).g[0, 0].imag))(0.6)
    assert slope == pytest.approx(((1 + 1j * z / np.sqrt(4 - z * z)) / 2).imag, rel=1e-12)
    assert isinstance(jax.jit(lambda E: leads.solve(0, 1, E, eta=0.01))(0.6), leads.Lead)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"eta": -1}, "eta must be"),
        ({"H0": LINK}, "H0 must be Hermitian"),
        ({"energy": -1j}, "imaginary part of energy must be"),
        ({"eta": 1j}, "eta must be real"),
        ({"eta": [0, np.nan]}, "eta must be finite"),
        ({"energy": [1, 2], "eta": [1, 2, 3]}, "broadcasts"),
        ({"H0": [CELL, LINK], "eta": [1, 0]}, "H0 must be Hermitian"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        leads.solve(**{"H0": CELL, "H1": LINK, "energy": 0.1} | options)


def test_bands_that_cross_keep_half_the_digits_near_the_crossing():
    E = 10.0 ** np.arange(-15, -3)
    assert np.abs(leads.solve(CELL, LINK, E).sigma[:, 1, 1] - (E / 2 - 1j * np.sqrt(1 - E**2 / 4))).max() < 6e-8
