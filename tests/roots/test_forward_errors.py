"""Roots that a small backward error does not make right."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from qme_xp import roots, vibration

from ..campaign import few_roots as campaign
from ..campaign.results import Outcome
from ..campaign.roots import forward_error
from . import chains
from .structures import tridiagonal


@pytest.mark.parametrize(("elements", "accuracy"), [(1000, 1e-11), (6000, 1e-6), (10_000, 1e-4)])
def test_a_fine_cantilever_keeps_its_lowest_frequency(elements, accuracy):
    M, K = chains.cantilever(elements)
    frequency = chains.CLAMPED / elements**2 / np.sqrt(420)
    values = vibration.modes(M, 0, K, count=2, damping="any").eigenvalues
    np.testing.assert_allclose(values, [-1j * frequency, 1j * frequency], rtol=accuracy)


def test_a_cantilever_whose_frequency_the_rounding_of_its_entries_decides_warns():
    M, K = chains.uneven_cantilever(8000, h=np.pi / 100)
    with pytest.warns(scipy.linalg.LinAlgWarning, match=r"INACCURATE: 2 of the 2 roots .* two correct digits"):
        values = vibration.modes(M, 0, K, count=2, damping="any").eigenvalues
    assert np.all(values != 0)


@pytest.mark.parametrize(("elements", "h", "ratio"), [(6000, np.pi / 100, 0), (4000, 1 / 1700, 1e-3), (6000, 1, 1e-3)])
def test_a_uniform_cantilever_keeps_its_frequency_with_rounded_entries_or_stiffness_damping(elements, h, ratio):
    M, K = chains.cantilever(elements, h=h)
    frequency = chains.CLAMPED / (elements * h) ** 2 / np.sqrt(420)
    values = vibration.modes(M, 2 * ratio / frequency * K, K, count=2, damping="any").eigenvalues
    np.testing.assert_allclose(np.abs(values), frequency, rtol=1e-5)


@pytest.mark.parametrize(("elements", "count"), [(30, None), (100, 6)])
def test_rounding_to_single_precision_is_warned_of_only_where_it_decides_a_root(elements, count):
    M, K = (N.astype("float32") for N in chains.sparse_beam(elements, h=0.023, EI=1753.3))
    with pytest.warns(scipy.linalg.LinAlgWarning, match="INACCURATE: 2 of the"):
        roots(M, 0, K, count=count)  # the free beam's rotation has become a slow mode
    frequency = chains.CLAMPED / (elements * 0.023) ** 2 * np.sqrt(1753.3 / 420)
    assert abs(roots(M[2:, 2:], 0, K[2:, 2:], count=count).values[0]) == pytest.approx(frequency, rel=5e-3)


@pytest.mark.parametrize(("elements", "h", "alpha"), [(6000, 1, 0), (300, np.pi / 100, 0), (1000, 1, 1e-8)])
def test_a_free_beam_has_its_two_rigid_motions_and_no_more(elements, h, alpha):
    M, K = chains.sparse_beam(elements, h)
    frequency = chains.FREE / (elements * h) ** 2 / np.sqrt(420)
    moduli = np.abs(roots(M, alpha * M, K, count=6).values)
    np.testing.assert_allclose(moduli, [0, 0, alpha, alpha, frequency, frequency], rtol=1e-5)


@pytest.mark.parametrize(("n", "count"), [(200, None), (20_000, 2)])
def test_a_soft_spring_to_the_ground_is_not_taken_for_none(n, count):
    spring = 2.0**-44
    K = chains.springs(n) - scipy.sparse.diags_array(np.r_[1 - spring, np.zeros(n - 2), 1])
    values = roots(1, 0, K.toarray() if count is None else K, count=count).values
    np.testing.assert_allclose(np.abs(values[:2]), np.sqrt(spring / n), rtol=1e-4)


def test_an_overdamped_cantilever_in_single_precision_has_no_rigid_mode():
    M, K = (N.toarray() for N in chains.cantilever(60))
    squared = (chains.CLAMPED / 60**2) ** 2 / 420
    values = vibration.modes(*(N.astype("float32") for N in (M, 8 * M, K))).eigenvalues
    assert values[-1] == pytest.approx(-squared / 8, rel=1e-3)


@pytest.mark.parametrize("copies", [1, 2])
def test_all_roots_of_a_stiff_beam_are_refined_even_if_they_are_double(copies):
    n = 160 // copies
    K = np.kron(np.eye(copies), np.linalg.matrix_power(tridiagonal(n), 3))  # of condition 1e12 or 2e10
    rates = np.repeat((2 * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2))) ** 3, copies)
    assert forward_error(roots(1, 0, K).values, np.r_[1j * rates, -1j * rates]) < 2e-8


@pytest.mark.parametrize(("n", "count"), [(12, None), (80, None), (80, 3)])
def test_the_roots_of_a_turned_convection_problem_are_right_or_warned_of(n, count, recwarn):
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((n, n))).Q
    K = turn @ (3 * np.eye(n) - 2 * np.eye(n, k=1) - np.eye(n, k=-1) / 8) @ turn.T
    expected = -(3 - np.cos(np.arange(1, n + 1) * np.pi / (n + 1)))
    values = roots(0, 1, K, count=count).values[: count or n]
    assert (forward_error(values, expected[: len(values)]) > 1e-2) == (len(recwarn) == 1) == (n == 80)


@pytest.mark.parametrize(("peclet", "count"), [(40, 8), (44, 2), (50, 5)])
def test_roots_that_rounding_has_pushed_apart_are_right_or_warned_of(peclet, count, recwarn):
    n = 100
    drift = peclet / n
    K = scipy.sparse.diags_array([-1 - drift, 2, drift - 1], offsets=[-1, 0, 1], shape=(n, n))
    squares = 2 - 2 * np.sqrt(1 - drift**2) * np.cos(np.arange(1, n + 1) * np.pi / (n + 1))
    moduli = np.abs(roots(1, 1e-3, K, count=count).values)
    assert len(recwarn) == 1 or np.allclose(moduli, np.repeat(squares, 2)[:count] ** 0.5, rtol=1e-2, atol=0)


@pytest.mark.parametrize(("masses", "damping", "count"), [(1, 0, 6), (2, 0.1, 5), (5, 0, 14)])
def test_a_count_beyond_the_finite_roots_of_a_large_problem(masses, damping, count):
    n = 1500
    places = np.arange(1, masses + 1) * (n // 7)
    M = np.isin(np.arange(n), places).astype(float)
    flexibility = np.minimum.outer(places + 1, places + 1) * (n - np.maximum.outer(places, places)) / (n + 1)
    expected = np.concatenate([np.roots([f, damping * f, 1]) for f in np.linalg.eigvalsh(flexibility)])
    values = roots(M, damping * M, chains.springs(n), count=count).values
    assert forward_error(values[: 2 * masses], expected) < 1e-8
    assert np.isinf(values[2 * masses :]).all()


@pytest.mark.parametrize("capacity", [1e16, 1e25])
def test_one_large_capacity_does_not_make_the_other_roots_infinite(capacity):
    values = roots(0, 1 + capacity * (np.arange(120) == 40), chains.springs(120), count=3).values
    expected = [(1 / 41 + 1 / 80) / capacity, *(2 * np.sin(np.pi / np.array([160, 82]))) ** 2]
    np.testing.assert_allclose(-values, expected, rtol=1e-8)


@pytest.mark.parametrize("rate", [1, 0.1])
def test_a_defective_root_with_half_of_its_digits_is_not_warned_of(rate):
    np.testing.assert_allclose(roots(np.eye(3), 2 * rate, rate**2).values, -rate, rtol=1e-7)


def test_only_the_wanted_roots_have_to_converge(monkeypatch):
    monkeypatch.setattr("qme_xp._crossovers.SCHUR_MAX_ORDER", 0)  # as for a problem that is too large for all roots
    M, K = chains.cantilever(200, h=1 / 200, density=1)
    values = vibration.modes(M, 0.3 * M + 0.004 * K, K, count=10, damping="any").eigenvalues
    assert values[-1] == pytest.approx(-80.0377 + 183.1333j, abs=1e-4)


def test_a_cluster_of_a_small_problem_comes_from_all_roots(monkeypatch):
    monkeypatch.setattr("qme_xp._roots.arnoldi._RESTART_WORK", 0)
    K = np.linalg.matrix_power(tridiagonal(60), 2) * 1e8
    squares = 1e8 * (2 * np.sin(np.arange(60, 57, -1) * np.pi / 122)) ** 4
    expected = -2 / (1 + np.sqrt(1 - 4 / squares))
    np.testing.assert_allclose(roots(1, *[scipy.sparse.csr_array(K)] * 2, count=3).values, expected, rtol=1e-10)


@pytest.mark.parametrize("count", [1, 5, 30])
def test_with_no_stiffness_every_slow_root_is_zero(count):
    found = roots(1, chains.springs(120), 0, count=count, vectors=True)
    assert found.values.tolist() == count * [0]
    assert np.linalg.matrix_rank(found.vectors) == count


@pytest.mark.parametrize(
    ("n", "mass", "damper"), [(120, 0, 1e6), (3000, 0, 1e11), (3000, 1e14, 0), (1500, 0, 1e14), (2000, 1e20, 0)]
)
def test_one_strong_damper_or_large_mass(n, mass, damper):
    values = roots(*chains.with_one_heavy_point(n, n // 3, mass, damper), count=6).values
    assert campaign.error_of(values, chains.slowest_beside_a_heavy_point(n, n // 3, mass, damper, 6)) < 1e-8


@pytest.mark.parametrize("seed", campaign.FEW_ROOTS.seeds[:8])
def test_a_slice_of_the_campaign(seed):
    assert {result.finding.outcome for result in campaign.run(seed)} == {Outcome.RIGHT}
