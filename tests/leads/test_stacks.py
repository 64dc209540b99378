"""Stacks of blocks, complex energies, and an eta for each energy."""

import numpy as np
import pytest

from qme_xp import SolveError, Status, leads
from qme_xp._batch import memory
from qme_xp._solvent.methods import low_rank

from .test_accuracy import HOPPING, NOISE, ROW, SIGMA_Y, by_decimation, chain

LEVELS = -2 * np.cos(np.linspace(0, 3, 4))  # of a square lattice's k-points
STACK = LEVELS[:, None, None] * np.eye(3) + ROW


def of_the_stack(z):
    levels, U = np.linalg.eigh(STACK)
    return U * chain(np.asarray(z)[..., None, None] - levels)[..., None, :] @ U.mT


@pytest.mark.parametrize("eta", [0.0, 1e-3, [0, 1e-3, 0, 1e-11]], ids=str)
def test_the_axis_of_the_energies_comes_before_those_of_the_blocks(eager, eta):
    energies = np.array([-1.1, 0.3, 0.9, 2.2])
    lead = eager.call(leads.solve, STACK, -1, energies, eta=eager.put(eta))
    np.testing.assert_allclose(lead.g, of_the_stack(energies + 1j * np.array(eta)), atol=1e-10)
    in_band = np.abs(energies[:, None, None] - np.linalg.eigvalsh(STACK)) < 2
    assert np.array_equal(lead.channels, in_band.sum(axis=-1) * (np.reshape(eta, (-1, 1)) == 0))


def test_a_contour_may_end_on_the_real_axis(lib):
    z = np.array([-5, -2 + 2j, 0.3 + 0.1j, 0.3])
    lead = lib.call(leads.solve, STACK, -1, z)
    np.testing.assert_allclose(lead.g, of_the_stack(z), atol=1e-12)


def test_eta_adds_to_the_imaginary_part_and_may_bring_the_axis():
    lead = leads.solve(0, 1, 0.3 + 0.1j, eta=[0, 0.2])
    np.testing.assert_allclose(lead.g[:, 0, 0], chain(np.array([0.3 + 0.1j, 0.3 + 0.3j])))


def test_energies_may_be_integers():
    np.testing.assert_allclose(leads.solve(0, 1, [0, 1], eta=[1, 0]).g[:, 0, 0], chain(np.array([1j, 1])))


def test_stacks_of_blocks_broadcast_against_each_other():
    hoppings = np.array([1, 2j])[:, None, None, None]
    lead = leads.solve(LEVELS[:, None, None], hoppings, 0.3)
    t = np.abs(hoppings[..., 0, 0])
    np.testing.assert_allclose(lead.g[..., 0, 0], chain((0.3 - LEVELS) / t) / t)


def test_noise_and_absorption_are_told_apart_in_each_member(eager):
    absorbing = SIGMA_Y - 0.1j * np.diag([1, 0])
    lead = eager.call(leads.solve, [SIGMA_Y + NOISE, absorbing], HOPPING, 0.3, eta=[0, 1e-12, 0.1], S0=1)
    assert lead.channels.tolist() == [[2, 0], [0, 0], [0, 0]]
    for found, eta in zip(lead.g, [1e-26, 1e-12, 0.1], strict=True):
        expected = [by_decimation(H0, HOPPING, 0.3 + 1j * eta) for H0 in (SIGMA_Y, absorbing)]
        np.testing.assert_allclose(found, expected, atol=1e-8)


def test_chunks_may_cut_the_energies_and_the_stack(monkeypatch):
    monkeypatch.setattr(memory, "members_that_fit", lambda be, need: 3)
    z = np.array([0.3, 0.9 + 0.1j])
    np.testing.assert_allclose(leads.solve(STACK, -1, z).g, of_the_stack(z), atol=1e-12)


def test_a_failure_names_its_point_and_its_energy():
    bonds = np.array([2, 0.5])[:, None, None] * (1 - np.eye(2))
    with pytest.raises(SolveError, match=r"POLE in 1 of 4 points \(at \(1, 1\)\): at energy 0:"):
        leads.solve(bonds, np.eye(2, k=-1), [0.1, 0])


def test_a_traced_contour_has_derivatives_and_refuses_the_lower_half_plane(jax):
    def trace(shift, z):
        lead = leads.solve(LEVELS[:, None, None] + shift, 1, z, throw=False)
        return lead.g[0].imag.sum(), lead.status

    z = np.array([0.3 + 0.1j, 0.3 - 0.1j])
    slope, status = jax.jit(jax.grad(trace, has_aux=True))(0.0, z)
    g = chain(z[0] - LEVELS)
    assert slope == pytest.approx((g**2 / (1 - g**2)).imag.sum(), rel=1e-10)
    assert status.tolist() == [[Status.CONVERGED] * 4, [Status.NONFINITE_INPUT] * 4]


def test_a_zero_among_the_etas_is_traced_only_with_the_host(jax):
    with pytest.raises(TypeError, match='fallback="host"'):
        jax.jit(lambda E: leads.solve(0, 1, E, eta=np.array([0, 0.1])))(0.3)


def test_a_long_sweep_of_a_small_lead_ends_on_its_propagating_modes(eager, monkeypatch):
    ranks = []
    blocks_of = low_rank.blocks_of

    def watched(be, B, A, C):
        ranks.append(A.left.shape[-1])
        return blocks_of(be, B, A, C)

    monkeypatch.setattr(low_rank, "blocks_of", watched)
    U = np.linalg.qr(np.random.default_rng(0).standard_normal((20, 20))).Q
    levels = np.array([0, 0.5, *np.linspace(4, 9, 18)])
    t = np.linspace(1, 1.2, 20)
    energies = np.linspace(-1, 1, 90)
    lead = eager.call(leads.solve, U * levels @ U.T, U * t @ U.T, energies, eta=1e-6)
    chains = chain((energies[:, None, None] + 1e-6j - levels) / t) / t
    np.testing.assert_allclose(lead.g, U * chains @ U.T, atol=1e-12)
    assert ranks[0] <= 10


def test_a_contour_that_ends_on_the_axis_up_to_rounding():
    z = np.exp(1j * np.linspace(0, np.pi, 5))
    np.testing.assert_allclose(leads.solve(0, -1, z).g[:, 0, 0], (z - 1j * np.sqrt(4 - z**2)) / 2, atol=1e-13)
