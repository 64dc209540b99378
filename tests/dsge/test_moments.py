"""Covariances and impulse responses, against closed forms."""

import numpy as np
import pytest
import scipy.linalg

from qme_xp import dsge

from ..reference import error, stack
from .oracles import economies, impact, in_units, keynesian, with_trends

SHOCK = np.eye(4)[:, 3:]


def moments(phi, rho):
    """Every variable is a multiple of the shock process."""
    return np.outer(impact(phi, rho), impact(phi, rho)) / (1 - rho**2)


def of_policy(P, Q):
    return dsge.solve(0, -1, P, Q)


def test_a_batch_with_a_draw_that_is_not_determinate(lib):
    draws = stack([keynesian(1.5, 0.8), keynesian(0.5, 0.8), keynesian(2, -0.3)])
    model = dsge.solve(*map(lib.put, draws), lib.put(SHOCK), throw=False)
    covariance = lib.get(model.covariance(4))
    responses = lib.get(model.impulse(6))
    assert max(error(covariance[0], 4 * moments(1.5, 0.8)), error(covariance[2], 4 * moments(2, -0.3))) < 1e-13
    assert responses.shape == (3, 6, 4, 1)
    assert error(responses[0, ..., 0], np.outer(0.8 ** np.arange(6), impact(1.5, 0.8))) < 1e-13
    assert np.isnan(covariance[1]).all() and np.isnan(responses[1]).all()


def test_one_shock_as_a_vector():
    model = dsge.solve(*keynesian(1.5, 0.8), SHOCK[:, 0])
    assert model.impulse(3).shape == (3, 4)
    assert error(model.covariance(), moments(1.5, 0.8)) < 1e-13


def test_correlated_shocks_and_a_stack_of_them():
    rates = np.array([0.5, -0.9])
    S = np.array([[1, 0.5], [0.5, 4]])
    found = of_policy(np.diag(rates), np.eye(2)).covariance(np.stack([S, np.eye(2)]))
    assert error(found, np.stack([S, np.eye(2)]) / (1 - np.outer(rates, rates))) < 1e-14


@pytest.mark.parametrize("bits", [0, 20])
def test_the_stationary_variables_beside_a_unit_root(eager, bits):
    rows, columns = 2.0 ** np.random.default_rng(0).uniform(-bits, bits, (2, 8))
    blocks = in_units(economies([keynesian(1.5, 0.8), keynesian(1.5, 1)], trade=0.2), rows, columns)
    model = dsge.solve(*map(eager.put, blocks), eager.put(rows[:, None] * np.eye(8)[:, [3, 7]]))
    covariance = eager.get(model.covariance()) * np.outer(columns, columns)
    assert error(covariance[:4, :4], moments(1.5, 0.8)) < 1e-12
    assert covariance.diagonal()[4:].tolist() == [np.inf] * 4
    assert np.isnan(covariance[0, 4])


@pytest.mark.parametrize(("dtype", "size"), [("float32", 30), ("float64", 1e5)])
def test_a_small_variable_with_a_unit_root_is_not_taken_for_stationary(dtype, size):
    blocks = in_units(keynesian(1.5, 1), np.ones(4), np.array([1, size, 1 / size, 1]))
    assert np.isinf(dsge.solve(*(M.astype(dtype) for M in blocks), SHOCK).covariance().diagonal()).all()


def test_a_variable_that_may_be_mere_rounding_is_nan_with_a_warning():
    with pytest.warns(RuntimeWarning, match="cannot tell"):
        variances = of_policy([[1, 0], [1e-17, 0]], [1, 0]).covariance().diagonal()
    assert variances[0] == np.inf and np.isnan(variances[1])


@pytest.mark.parametrize("size", [1e-2, 1e-4, 1e-6])
def test_a_faint_random_walk_in_a_variable_is_seen(size):
    P = np.array([[1, 0, 0], [0, 0.5, 0], [1, 0.5, 0]])
    variances = of_policy(P, np.array([[size, 0], [0, 1], [size, 1]])).covariance().diagonal()
    assert variances.tolist() == pytest.approx([np.inf, 4 / 3, np.inf], rel=1e-12)


def test_a_variance_of_zero_is_not_negative():
    rng = np.random.default_rng(0)
    for _ in range(20):
        a, b = rng.uniform(0.1, 3, 2)
        P = np.array([[0.9, 0, 0], [0, 0.9, 0], [b, -a, 0]])  # the first two are multiples of one process
        assert 0 <= of_policy(P, [a, b, 0]).covariance()[2, 2] < 1e-12


def test_every_finite_variance_of_sigma(public):
    data = public("dsge_sigma08")
    variances = dsge.solve(data["A"], data["B"], data["C"], data["shock"]).covariance().diagonal()
    assert (np.isfinite(variances).sum(), np.isinf(variances).sum()) == (133, 111)
    assert variances[231] == pytest.approx(9883.49735, rel=1e-8)


def test_no_variance_of_the_area_wide_model_is_left_open(public):
    data = public("dsge_awm05")
    assert np.all(dsge.solve(data["A"], data["B"], data["C"], data["shock"]).covariance().diagonal() >= 0)


def test_constants_and_differences_beside_a_random_walk(eager):
    for seed in range(6):
        blocks, shock, expected = with_trends(np.random.default_rng(seed))
        covariance = eager.get(dsge.solve(*map(eager.put, (*blocks, shock))).covariance())
        assert covariance.diagonal() == pytest.approx(expected, rel=1e-9, abs=1e-20)


def test_the_difference_of_two_walks_in_step_is_constant_and_so_is_its_average():
    P = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0.7, -0.1, 0, 0], [0, 0, 1, 0.9]])
    variances = of_policy(P, [0.3, 2.1, 0, 0]).covariance().diagonal()
    assert variances.tolist() == pytest.approx([np.inf, np.inf, 0, 0], abs=1e-20)


@pytest.mark.parametrize(("impacts", "link"), [([1e-25, 0], 1e15), ([1e-25, 1], 1e25)])
def test_a_shock_whose_variance_underflows_still_reaches_a_large_variable(eager, impacts, link):
    P, Q = np.float32([[0.5, 0], [link, 0]]), np.diag(np.float32(impacts))
    model = dsge.Model(*map(eager.put, (P, Q, np.int32(0), np.int32(2), np.True_)))
    expected = (link * impacts[0]) ** 2 / 0.75 + impacts[1] ** 2
    assert eager.get(model.covariance())[1, 1] == pytest.approx(expected, rel=1e-5, abs=0)


def test_an_impact_does_not_underflow_in_the_units_of_the_solve(eager):
    rows, columns = np.array([1e15, 1e15, 1e15, 1e15]), np.array([1e-12, 1, 1e12, 1e-15])
    given = (*in_units(keynesian(1.5, 0.8), rows, columns), 1e-18 * rows * SHOCK[:, 0])
    model = dsge.solve(*(eager.put(M.astype("float32")) for M in given))
    assert error(eager.get(model.Q)[[0, 3]] * columns[[0, 3]] * 1e18, np.array(impact(1.5, 0.8))[[0, 3]]) < 1e-5


def test_a_unit_root_that_no_shock_drives_adds_nothing():
    assert of_policy([[1, 0], [1, 0.5]], np.eye(2)).covariance([0, 1]) == pytest.approx(np.diag([0, 4 / 3]))


def test_the_growth_of_an_integrated_variable_is_stationary():
    # A level, its growth, which is an autoregression, and the level's lag.
    P = np.array([[1.5, 0, -0.5], [0.5, 0, -0.5], [1, 0, 0]])
    variances = of_policy(P, [1, 1, 0]).covariance().diagonal()
    assert variances.tolist() == pytest.approx([np.inf, 4 / 3, np.inf], rel=1e-12)


@pytest.mark.parametrize("root", [1 - 1e-12, 1 - 1e-7, -1])
def test_a_root_within_a_millionth_of_the_circle_is_a_unit_root(root):
    assert of_policy(root, 1).covariance() == np.inf
    assert of_policy(1 - 4e-6, 1).covariance() == pytest.approx(1 / (1 - (1 - 4e-6) ** 2), rel=1e-9)


def test_published_models(public):
    data = public("dsge_gnss10")
    P, Q = data["expected"], data["expected_Q"]
    found = dsge.solve(data["A"], data["B"], data["C"], data["shock"]).covariance()
    assert error(found, scipy.linalg.solve_discrete_lyapunov(P, Q @ Q.T)) < 1e-7

    data = public("dsge_frbus03")
    model = dsge.solve(data["A"], data["B"], data["C"], data["shock"])
    variances = model.covariance().diagonal()
    is_stationary = np.isfinite(variances)
    sums = (model.impulse(3000) ** 2).sum(axis=(0, 2))
    assert is_stationary.any() and np.isinf(variances).any()
    assert error(variances[is_stationary], sums[is_stationary]) < 1e-8
    assert variances[95] == 0  # a constant


def test_gradients_under_jit_with_bad_draws_masked_or_not(jax):
    def loss(size, shift, is_masked):
        def draw(phi):
            model = dsge.solve(*keynesian(phi, 0.8 + shift), SHOCK)
            values = model.covariance(size)[0, 0] + model.impulse(3)[2, 0, 0]
            return jax.numpy.where(model.success | ~is_masked, values, 0)

        return jax.vmap(draw)(np.array([1.5, 0.5])).sum()

    gradient = jax.jit(jax.grad(loss, (0, 1)))
    rho = 0.8 + 1e-20j
    slope = (2 * moments(1.5, rho)[0, 0] + rho**2 * impact(1.5, rho)[0]).imag / 1e-20
    assert np.array(gradient(2.0, 0.0, True)) == pytest.approx([moments(1.5, 0.8)[0, 0], slope], rel=1e-11)
    assert np.isnan(gradient(2.0, 0.0, False)).all()


def test_bad_input_is_named():
    model = of_policy(np.eye(2) / 2, np.eye(2))
    with pytest.raises(ValueError, match="pass shock"):
        dsge.solve(*keynesian(1.5, 0.8)).covariance()
    with pytest.raises(ValueError, match="2 × 2 covariance"):
        model.covariance(np.eye(3))
    with pytest.raises(ValueError, match="not positive semidefinite"):
        model.covariance(np.stack([np.eye(2), np.diag([1, -1])]))
    with pytest.raises(ValueError, match="not symmetric"):
        model.covariance([[1, 0], [0.5, 1]])
    with pytest.raises(ValueError, match="periods must be at least 1"):
        model.impulse(0)
