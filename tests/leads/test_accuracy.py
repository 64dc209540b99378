"""Hard walls, poles and noisy blocks, and the checks that stand behind a lead's answers."""

import mpmath
import numpy as np
import pytest
import scipy.linalg

from qme_xp import Status, leads
from qme_xp._batch import promise as verdict
from qme_xp.leads import _axis, _modes, _reduced

from ..campaign.leads import LEADS
from ..campaign.results import Outcome
from ..reference import error
from ..solvent.fields import strip, zigzag
from . import oracles as references

SIGMA_Y = np.array([[0, -1j], [1j, 0]])
HOPPING = np.diag([1, 0.8])
NOISE = np.array([[0, 1e-9], [0, 0]])
ROW = -np.eye(3, k=1) - np.eye(3, k=-1)


def chain(z):
    """The surface Green's function for a hopping of modulus one."""
    return (z - np.sqrt(z - 2 + 0j) * np.sqrt(z + 2 + 0j)) / 2


def by_decimation(H0, H1, z):
    with mpmath.workdps(references.DIGITS):
        blocks = references.Blocks(*map(references.exact, references.orthogonal(H0, H1)))
        return references.by_decimation(blocks, mpmath.mpc(z)).astype(complex)


@pytest.mark.parametrize("width", [20, 40])
def test_the_flat_edge_of_a_ribbon_fails_alone(width):
    lead = leads.solve(*zigzag(width), [-0.01, 0, 1e-6], throw=False)
    assert lead.success.tolist() == [True, False, True]
    assert lead.channels[::2].tolist() == [1, 1]


def test_a_breakdown_in_lapack_loses_only_its_energy(monkeypatch):
    qz = scipy.linalg.qz

    def failing_at_the_first(M, N, **options):
        if np.isclose(abs(M[1, 1] / N[1, 1]), 0.1):
            raise np.linalg.LinAlgError
        return qz(M, N, **options)

    monkeypatch.setattr(scipy.linalg, "qz", failing_at_the_first)
    assert leads.solve(0, 1, [0.1, 0.2], throw=False).status.tolist() == [Status.INACCURATE, Status.CONVERGED]


@pytest.mark.parametrize("missing", ["inverted_schur", "companion"])
def test_the_schur_form_and_qz_each_find_the_modes_alone(monkeypatch, missing):
    monkeypatch.setattr(_modes, missing, lambda *operands, **options: None)
    H0 = -np.eye(20, k=1) - np.eye(20, k=-1)
    assert error(leads.solve(H0, -1, 0.37).T, strip(20, 0.37 + 0j)[1]) < 1e-13


@pytest.mark.parametrize("wall", [1e12, 1e100])
def test_a_hard_wall_leaves_two_chains(lib, wall):
    lead = lib.call(leads.solve, ROW + np.diag([0, wall, 0]), -1, 0.3)
    assert lead.channels == 2
    assert error(lead.g, np.diag([1, 0, 1]) * chain(0.3)) < 2e-12


@pytest.mark.parametrize("sites", [10, 100])
def test_the_band_edge_of_a_long_layer(sites):
    lead = leads.solve(np.eye(sites, k=1) + np.eye(sites, k=-1), np.eye(sites, k=1 - sites), 2)
    assert lead.sigma[-1, -1] == pytest.approx(1, abs=6e-8)
    assert lead.channels == 0


@pytest.mark.parametrize("sites", [16, 40])
def test_the_crossings_of_a_long_layer_keep_half_the_digits(sites):
    energies = np.add.outer(2 * np.cos(np.pi * np.array([1, sites // 2]) / sites), 10.0 ** np.arange(-15, -6)).ravel()
    lead = leads.solve(np.eye(sites, k=1) + np.eye(sites, k=-1), np.eye(sites, k=1 - sites), energies)
    assert np.abs(lead.sigma[:, -1, -1] - chain(energies)).max() < 6e-8


@pytest.mark.parametrize("eta", [0, 1e-12])
def test_the_noise_of_a_file_is_no_gain(lib, eta):
    lead = lib.call(leads.solve, SIGMA_Y + NOISE, HOPPING, 0.3, eta=eta)
    assert np.trace(lead.sigma).imag == pytest.approx(-1.446241, abs=1e-6)


@pytest.mark.parametrize("eta", [0, 1e-12])
def test_nor_is_that_of_an_overlap(eta):
    lead = leads.solve(SIGMA_Y, HOPPING, 0.3, eta=eta, S0=np.eye(2) + NOISE)
    assert np.trace(lead.sigma).imag == pytest.approx(-1.446241, abs=1e-6)


def test_noise_is_taken_off_under_jit(jax):
    solve = jax.jit(lambda H0: leads.solve(H0, HOPPING, 0.3, eta=1e-8).sigma)
    assert np.trace(solve(SIGMA_Y + 500 * NOISE)).imag == pytest.approx(-1.446241, abs=1e-6)


@pytest.mark.parametrize("eta", [0, 1e-12])
@pytest.mark.parametrize("strength", [1e-8, 0.1])
def test_an_absorbing_potential_is_left_alone(eta, strength):
    H0 = SIGMA_Y - 1j * np.diag([strength, 0])
    assert error(leads.solve(H0, HOPPING, 0.3, eta=eta).g, by_decimation(H0, HOPPING, 0.3 + 1j * eta)) < 1e-11


def test_a_loss_within_rounding_stands_for_the_limit():
    lead = leads.solve(0.5 - 5e-15j, 1, 0.8)
    assert (lead.g.item(), lead.channels) == pytest.approx((chain(0.3), 1), rel=1e-13)


def test_noise_is_taken_off_beside_an_absorbing_potential():
    H0 = scipy.linalg.block_diag(SIGMA_Y + NOISE, -0.1j)
    lead = leads.solve(H0, np.diag([1, 0.8, 1]), 0.3, eta=1e-12)
    assert np.trace(lead.sigma[:2, :2]).imag == pytest.approx(-1.446241, abs=1e-6)
    assert lead.g[2, 2] == pytest.approx(chain(0.3 + 0.1j), rel=1e-10)


@pytest.mark.parametrize("z", [2.0**-30, 1e-9j])
def test_g_is_right_near_a_majorana_pole(eager, z):
    H0 = np.diag([-0.5, 0.5])
    H1 = np.array([[-1, 0.4], [-0.4, 1]])
    lead = eager.call(leads.solve, H0, H1, z.real, eta=z.imag)
    assert error(lead.g, by_decimation(H0, H1, z)) < 1e-10


@pytest.mark.parametrize("eta", [0, 1e-3])
def test_channels_and_status_are_two_arrays(eta):
    lead = leads.solve(ROW, -1, [0.1, 0.2], eta=eta)
    assert not np.shares_memory(lead.channels, lead.status)


@pytest.mark.parametrize("eta", [0, 1e-3])
def test_a_failed_energy_is_nan_in_both_parts(eager, eta):
    lead = eager.call(leads.solve, ROW, -1, [0.1, np.nan], eta=eta, throw=False)
    assert lead.status.tolist() == [Status.CONVERGED, Status.NONFINITE_INPUT]
    for M in (lead.T, lead.g, lead.sigma):
        assert np.isfinite(M[0]).all()
        assert np.isnan([M[1].real, M[1].imag]).all()


def test_a_failed_energy_spoils_only_an_unmasked_gradient(jax):
    jnp = jax.numpy

    def loss(level, mask):
        # The second energy is at the pole of a chain with no hopping.
        lead = leads.solve(level, 0, jnp.array([2.0, 0.0]), eta=jnp.zeros(()), throw=False)
        return jnp.sum(jnp.where(mask, jnp.stack([lead.g, lead.T, lead.sigma])[..., 0, 0].real, 0))

    slope = jax.jit(jax.grad(loss))
    only = np.eye(6, dtype=bool).reshape(6, 3, 2)
    assert [slope(0.0, mask) for mask in only[::2]] == pytest.approx([0.25, 0, 0])
    assert all(np.isnan(slope(0.0, mask)) for mask in only[1::2])


@pytest.mark.parametrize("eta", [0, 1e-3])
def test_nothing_succeeds_without_the_check(monkeypatch, eta):
    monkeypatch.setattr(verdict, "PROMISE", -1)  # which no error keeps
    assert not leads.solve(ROW, -1, 0.3, eta=eta, throw=False).success


def test_incoming_modes_are_refused(monkeypatch):
    for route in (_reduced, _axis):
        monkeypatch.setattr(route, "outgoing", lambda V, *others: _modes.outgoing(-V, *others))
    assert leads.solve(ROW, -1, 0.3, throw=False).status == Status.INACCURATE


def test_the_current_counts_the_channels_and_not_the_proposal(monkeypatch):
    monkeypatch.setattr(_reduced, "outgoing", lambda V, *others: _modes.outgoing(-V, *others))  # is refused
    monkeypatch.setattr(_axis, "outgoing", lambda *operands: _modes.outgoing(*operands)._replace(channels=1))
    assert leads.solve(ROW, -1, [0.3, 1, 5]).channels.tolist() == [3, 2, 0]


def test_a_slice_of_the_campaign_is_all_solved():
    results = [result for seed in (*LEADS.seeds[:76], *range(72_402, 72_414)) for result in LEADS.run(seed)]
    assert {result.finding.outcome for result in results} == {Outcome.RIGHT}
    assert sum(result.call.startswith("leads.solve") for result in results) == 88
