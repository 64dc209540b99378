"""Leads with `fallback="host"`, and derivatives on the real axis."""

from functools import partial

import mpmath
import numpy as np
import pytest

from qme_xp import Status, leads

from .oracles import Blocks, by_decimation, exact, strip

on_host = partial(leads.solve, fallback="host")


def chain(z):
    """g of a chain with unit hopping, and its first two derivatives."""
    root = np.sqrt(z - 2 + 0j) * np.sqrt(z + 2 + 0j)
    return (z - root) / 2, (1 - z / root) / 2, 2 / root**3


def test_a_chain_on_the_axis_has_two_derivatives_except_at_its_edge(jax):
    def slopes(energy):
        return jax.jvp(lambda E: on_host(0, 1, E).g[0, 0], (energy,), (1.0,))

    energies = np.array([0.0, 1.2, -2.5, 2 - 1e-10, 2.0])
    (g, slope), (_, curvature) = jax.jit(jax.vmap(lambda E: jax.jvp(slopes, (E,), (1.0,))))(energies)
    np.testing.assert_allclose(np.array([g, slope, curvature])[:, :-1], chain(energies[:-1]), rtol=6e-8)
    assert g[-1] == pytest.approx(1, rel=1e-7)
    assert np.isnan(slope[-1])


def test_a_traced_eta_may_be_zero_and_a_bad_member_fails_alone(jax):
    H0, H1 = strip(3)
    levels = np.linalg.eigvalsh(H0)
    energies = np.array([0.9, 0.9, 0.9, 2 + levels[0], np.nan, 0.9])
    etas = np.array([0.1, 1e-13, 0, 0, 0, 0])
    gains = np.array([0, 0, 0, 0, 0, 0.1j])

    def density(energy, eta, gain):
        lead = on_host(H0 + gain * np.eye(3), H1, energy, eta=eta)
        return lead.g.trace().imag, lead

    slopes, lead = jax.jit(jax.vmap(jax.grad(density, has_aux=True)))(energies, etas, gains)
    g, slope, _ = chain((energies + 1j * etas)[:3, None] - levels)
    assert lead.status.tolist() == [Status.CONVERGED] * 4 + [Status.NONFINITE_INPUT] * 2
    assert lead.channels[:3].tolist() == [0, 0, 2]
    np.testing.assert_allclose(np.trace(lead.g[:3], axis1=1, axis2=2), g.sum(axis=1), rtol=1e-10)
    np.testing.assert_allclose(slopes[:3], slope.sum(axis=1).imag, rtol=6e-8)
    assert np.isnan(slopes[3:]).all()


def _curve():
    """A lead with an overlap, a Hermitian change of every block, and the slope of Im tr g along that."""
    rng = np.random.default_rng(3)
    H0, H1, dH0, dH1, dS0, dS1 = rng.standard_normal((6, 2, 2)) + 1j * rng.standard_normal((6, 2, 2))
    start = (H0 + H0.conj().T, H1, np.eye(2), 0.1 * np.eye(2))
    change = (dH0 + dH0.conj().T, dH1, dS0 + dS0.conj().T, dS1)
    with mpmath.workdps(70):
        step = mpmath.mpf(10) ** -12
        ends = [Blocks(*(exact(M) + t * exact(dM) for M, dM in zip(start, change, strict=True))) for t in (step, -step)]
        ahead, behind = (by_decimation(blocks, mpmath.mpc(-2, 1e-25)).trace() for blocks in ends)
        return start, change, float(((ahead - behind) / (2 * step)).imag)


def _density(blocks):
    H0, H1, S0, S1 = blocks
    lead = leads.solve(H0, H1, -2.0, S0=S0, S1=S1)
    assert lead.channels > 0
    return lead.g.trace().imag


def test_an_eager_gradient_in_the_blocks(jax):
    start, change, expected = _curve()
    slope = jax.grad(lambda t: _density([M + t * dM for M, dM in zip(start, change, strict=True)]))(0.0)
    assert slope == pytest.approx(expected, rel=1e-10)


def test_the_same_by_autograd():
    torch = pytest.importorskip("torch")
    start, change, expected = _curve()
    t = torch.zeros((), dtype=torch.float64, requires_grad=True)
    _density([torch.tensor(M) + t * torch.tensor(dM) for M, dM in zip(start, change, strict=True)]).backward()
    assert float(t.grad) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("eta", [1e-3, 1e-4])
def test_the_default_answers_a_sweep_in_single_precision(jax, eta):
    H0, H1 = (M.astype(np.complex64) for M in strip(8))
    energies = np.linspace(-4, 4, 201, dtype=np.float32)
    with jax.enable_x64(False):
        g = np.asarray(jax.jit(lambda E: leads.solve(H0, H1, E, eta=eta).g)(energies))
    levels, U = np.linalg.eigh(H0.astype(complex))
    expected = U * chain(energies[:, None].astype(float) + 1j * eta - levels)[0][:, None] @ U.conj().T
    assert np.all(np.linalg.norm(g - expected, axis=(1, 2)) < 1e-4 * np.linalg.norm(expected, axis=(1, 2)))


def test_the_default_answers_a_ribbon_beside_its_edge_state(jax):
    H0 = -np.eye(8, k=1) - np.eye(8, k=-1)
    H1 = np.zeros((8, 8))
    H1[[1, 2, 5, 6], [0, 3, 4, 7]] = -1
    sigma = jax.jit(lambda E: leads.solve(H0, H1, E, eta=1e-6).sigma)(0.0)
    assert complex(sigma.trace()) == pytest.approx(-41310.750j, rel=1e-7)
