"""Near a band edge a lead's derivatives are right or NaN. No entry here is exact in binary."""

import mpmath
import numpy as np

from qme_xp import leads

from .oracles import of_a_chain

LEVEL = 0.3
RUNG = -0.7
HOPPING = -1.1
EDGE = 1.8


def slope_of_a_ladder(z):
    """dg₀₀/dz, for H0 − z as it is rounded."""
    with mpmath.workdps(50):
        t = mpmath.mpf(HOPPING)
        chains = [of_a_chain(mpmath.mpf(level), t, mpmath.mpc(z - LEVEL)) for level in (RUNG, -RUNG)]
        return complex(sum(g**2 / (t**2 * g**2 - 1) for g in chains) / 2)


def test_g_T_and_sigma_at_a_band_edge(jax):
    z = np.array([EDGE + offset + 1j * eta for offset in (0, -1e-7, 1e-10) for eta in (1e-4, 1e-9, 1e-13)])

    def corners(energies):
        lead = leads.solve(np.array([[LEVEL, RUNG], [RUNG, LEVEL]]), HOPPING, energies, eta=z.imag)
        return lead.g[:, 0, 0], lead.T[:, 0, 0] / HOPPING, lead.sigma[:, 0, 0] / HOPPING**2

    _, slopes = jax.jvp(corners, (z.real,), (np.ones(len(z)),))
    expected = np.array([slope_of_a_ladder(point) for point in z])
    assert np.abs(np.array(slopes) / expected - 1).max() < 6e-8
