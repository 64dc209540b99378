"""A lead's g and velocities do not depend on how many cells make a layer, though folding makes its bands cross."""

import mpmath
import numpy as np
import pytest

from qme_xp import leads

from ..solvent.fields import by_mpmath, zigzag
from .oracles import folded, strip, tube


def armchair_tube(m):
    """The (m, m) carbon nanotube: 2 m zigzag chains side by side, closed to a ring."""
    H0, H1 = zigzag(4 * m)
    H0 = np.array(H0)
    H0[0, -1] = H0[-1, 0] = H0[1, 2]
    return H0, H1


def g_of_chains(H0, energy):
    """For the hopping −1, by the closed form for each level of H0."""
    levels, U = np.linalg.eigh(H0)
    x = np.round(energy - levels, 13) / 2  # an edge is hit exactly
    g = np.where(np.abs(x) <= 1, x - 1j * np.sqrt(np.abs(1 - x**2)), x - np.sign(x) * np.sqrt(np.abs(x**2 - 1)))
    return (U * g) @ U.T


SQUARE = {"tube 12": tube(12), "tube 6": tube(6), "tube 4": tube(4), "strip 5": strip(5), "ladder": strip(2)}
ROUND_ENERGIES = [-3.0, -2.0, -1.0, 0.0, 1.0, 2.0]


@pytest.mark.parametrize("cells", [1, 2, 3, 4, 6])
@pytest.mark.parametrize("name", SQUARE)
def test_square_lattices_at_round_energies(name, cells):
    H0, H1 = SQUARE[name]
    n = len(H0)
    for energy in ROUND_ENERGIES:
        g = leads.solve(*folded(H0, H1, cells), energy).g[:n, :n]
        assert np.abs(g - g_of_chains(H0, energy)).max() < 1e-7


def test_a_ladder_with_a_long_layer():
    for energy in ROUND_ENERGIES:
        g = leads.solve(*folded(*strip(2), 16), energy).g[:2, :2]
        assert np.abs(g - g_of_chains(strip(2)[0], energy)).max() < 1e-7


@pytest.mark.parametrize("cells", [2, 3, 4])
@pytest.mark.parametrize("lead", [tube(12), strip(5), strip(2), armchair_tube(3), zigzag(8)], ids=range(5))
def test_velocities_and_g_against_one_cell(lead, cells):
    n = len(lead[0])
    for energy in (-2.0, -1.0, 0.5, 1.0, 2.0):
        alone = leads.modes(*lead, energy).velocities
        assert np.sort(cells * leads.modes(*folded(*lead, cells), energy).velocities) == pytest.approx(np.sort(alone))
        g = leads.solve(*folded(*lead, cells), energy).g[:n, :n]
        assert np.abs(g - leads.solve(*lead, energy).g).max() < 1e-7


def test_the_nanotube():
    assert leads.solve(*folded(*armchair_tube(3), 4), 1.0).g[0, 0] == pytest.approx(0.5 - 1.4107j, abs=1e-4)


@pytest.mark.parametrize("share", [0.9, 0.9999, 1 - 1e-6, 1 + 1e-6, 1.0001, 1.1])
@pytest.mark.parametrize("gap", [1e-4, 1e-6])
def test_beside_the_edge_of_a_narrow_gap(gap, share):
    H0 = np.array([[-0.3, gap], [gap, 0.3]])
    H1 = np.diag([-1.0, 1.0])
    B = H0 - gap * share * np.eye(2)
    T = by_mpmath(H1, B - 1e-40j * np.eye(2), H1)
    expected = T @ np.linalg.inv(H1)
    assert np.abs(leads.solve(H0, H1, gap * share).g - expected).max() < 6e-8 * np.abs(expected).max()


@pytest.mark.parametrize("offset", [1e-6, 1e-8, 1e-10, -1e-10, 1e-11])
def test_beside_an_edge_that_coincides_with_a_crossing(offset):
    H0, H1 = strip(2)
    energy = 1 + offset
    with mpmath.workdps(40):
        halves = [(mpmath.mpf(float(energy)) - level) / 2 for level in (-1, 1)]
        even, odd = (complex(x - 1j * mpmath.sqrt(1 - x**2) if x <= 1 else x - mpmath.sqrt(x**2 - 1)) for x in halves)
    assert abs(leads.solve(*folded(H0, H1, 2), energy).g[0, 0] - (even + odd) / 2) < 6e-8


@pytest.mark.parametrize("gap", [2.0**-4, 2.0**-13, 2.0**-20])
def test_an_edge_at_which_g_is_infinite_is_refused(gap):
    assert not leads.solve([[-0.25, gap], [gap, 0.25]], np.diag([-1.0, 1.0]), gap, throw=False).success
