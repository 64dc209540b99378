import pickle

import numpy as np
import pytest

from qme_xp import qbd

from ..reference import error, stack


def chain(load, n=4, seed=0):
    """Every phase rises `load` times as often as it falls, so the rows of G sum to min(1, 1 / load)."""
    rng = np.random.default_rng(seed)
    down, local, up = (M / M.sum(axis=1, keepdims=True) for M in rng.random((3, n, n)) ** 4)
    rate = rng.uniform(0.1, 0.3, (n, 1))
    return rate * down, (1 - rate - load * rate) * local, load * rate * up


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("load", [0, 0.5, 1 - 1e-9, 1, 1 + 1e-9, 2])
def test_the_matrices_solve_their_equations_at_any_drift(lib, load, continuous):
    (down, local, up), shift = chain(load), 0 if continuous else np.eye(4)
    if continuous:
        down, local, up = 1e3 * down, 1e3 * (local - np.eye(4)), 1e3 * up
    G, R, U, drift, iterations = lib.call(qbd.solve, down, local, up)
    noise = 1e-15 * np.abs(local).max()
    assert iterations <= 10
    assert np.abs(G.sum(axis=1) - 1 / max(load, 1)).max() < 1e-14
    assert min(G.min(), R.min()) >= 0
    assert np.abs(down + (local - shift) @ G + up @ G @ G).max() < 2 * noise
    assert np.abs(up + R @ (local - shift) + R @ R @ down).max() < 4 * noise
    assert np.abs(U - local - up @ G).max() < 2 * noise
    phases = np.linalg.svd(down + local + up - shift)[0][:, -1]
    assert drift == pytest.approx(phases @ (up - down).sum(axis=1) / phases.sum(), abs=2 * noise)


def test_a_large_null_recurrent_chain(eager):
    result = eager.call(qbd.solve, *chain(1, n=200))
    assert result.iterations <= 10
    assert np.abs(result.G.sum(axis=1) - 1).max() < 1e-14


def test_mm1_at_a_load_of_9999_in_10000(lib):
    load = 0.9999
    result = qbd.stationary(1, lib.put([[-1 - load]]), load, -load)
    assert lib.get(result.mean_level) == pytest.approx(load / (1 - load), rel=1e-11)
    for k in (0, 1, 2, 50_001):
        assert lib.get(result.level(k)) == pytest.approx([(1 - load) * load**k], rel=1e-10)


def test_the_published_example(lib, public):
    data = public("qbd_butools_2x2")
    blocks = [data[key] for key in "CBA"]
    for M, key in zip(lib.call(qbd.solve, *blocks), ("expected", "expected_R", "expected_U"), strict=False):
        np.testing.assert_allclose(M, data[key], atol=1e-5)
    result, expected = lib.call(qbd.stationary, *blocks, data["L0"]), data["expected_pi"].reshape(-1, 2)
    np.testing.assert_allclose([result.level(k) for k in range(len(expected))], expected, atol=1e-5)


def test_the_stationary_distribution_is_that_of_a_long_finite_chain(eager):
    (down, local, up), levels = chain(0.6), 90
    P = sum(np.kron(np.eye(levels, k=k), M) for k, M in zip((-1, 0, 1), (down, local, up), strict=True))
    P[:4, :4] += down
    P[-4:, -4:] += up
    expected = np.linalg.solve((P - np.eye(len(P)) + 1).T, np.ones(len(P))).reshape(levels, 4)
    result = eager.call(qbd.stationary, down, local, up, local + down)
    assert error(np.stack([result.level(k) for k in range(levels)]), expected) < 1e-11
    assert result.mean_level == pytest.approx(np.arange(levels) @ expected.sum(axis=1), rel=1e-9)


def test_a_batch_may_mix_drifts(eager):
    G = eager.call(qbd.solve, *stack(chain(load) for load in (0.5, 1, 2))).G
    np.testing.assert_allclose(G.sum(axis=-1), np.outer([1, 1, 0.5], np.ones(4)), rtol=1e-14)


def test_phases_may_be_transient_or_have_no_move_down(eager):
    # An Erlang service of two stages of rate 4, arrivals at rate 1, and a third phase that is left for good.
    down, up = np.array([[0, 0, 0], [4.0, 0, 0], [0, 0, 0]]), np.eye(3)
    local = np.array([[-5.0, 4, 0], [0, -5, 0], [2, 0, -3]])
    result = eager.call(qbd.solve, down, local, up)
    np.testing.assert_allclose(result.G, np.outer(np.ones(3), [1, 0, 0]), atol=1e-15)
    assert result.drift == pytest.approx(-1)


@pytest.mark.parametrize(
    ("blocks", "words"),
    [
        ((-1, 0, 1), r"must not be negative, but down\[0, 0\] = -1"),
        ((1, [[-1, -1], [0, -2]], 1), r"must not be negative, but local\[0, 1\] = -1"),
        ((0.6, -0.1, 0.5), r"must not be negative, but local\[0, 0\] = -0.1"),
        ((0.5, 0.2, 0.2), r"must all sum to 1 .* but row sum\[0\] = 0.9"),
        ((2, [[-4, 1], [1, -4.5]], 1), r"row sum\[1\] = -0.5"),
        ((0, 1, 0), "must move"),
        (([[0, 0], [1, 0]], 0, [[0, 1], [0, 0]]), "must leave each level"),
        ((np.nan, -1, 1), "down is not finite"),
    ],
)
def test_an_invalid_chain_is_named(eager, blocks, words):
    with pytest.raises(ValueError, match=words):
        eager.call(qbd.solve, *blocks)


@pytest.mark.parametrize(
    ("blocks", "words"),
    [((1, -3, 2, -2), "unstable.*drift = 1"), ((1, -2, 1, -1), "unstable"), ((2, -3, 1, -3), "local0 \\+ up")],
)
def test_a_queue_without_a_stationary_distribution_is_named(eager, blocks, words):
    with pytest.raises(ValueError, match=words):
        eager.call(qbd.stationary, *blocks)


def test_a_queue_is_differentiable_under_jit_and_nan_when_unstable(jax):
    mean = jax.jit(jax.value_and_grad(lambda load: qbd.stationary(1, -1 - load, load, -load).mean_level))
    assert mean(0.75) == pytest.approx((3, 16))
    assert np.isnan(mean(1.5)[0])


@pytest.mark.parametrize("precision", ["standard", "entrywise"])
def test_three_servers(lib, precision):
    boundary = [(-2.4 - k, 2.4, k + 1) for k in range(3)]
    law = qbd.stationary(lib.put([[3.0]]), -5.4, 2.4, boundary=boundary, precision=precision)
    weights = np.cumprod(np.r_[1, 2.4 / np.minimum(np.arange(1, 400), 3)])
    expected, levels = weights / weights.sum(), np.arange(400)
    assert lib.get(law.mean_level) == pytest.approx(4.988764, abs=1e-6)
    for k in (0, 2, 3, 50):
        assert lib.get(law.level(k)) == pytest.approx([expected[k]], rel=1e-12)
        assert lib.get(law.tail(k)) == pytest.approx(expected[k:].sum(), rel=1e-12)
    assert lib.get(law.moment(3)) == pytest.approx(levels**3 @ expected, rel=1e-12)
    assert pickle.loads(pickle.dumps(qbd.stationary(3, -5.4, 2.4, boundary=boundary))).tail(4) == pytest.approx(
        expected[4:].sum()
    )


def test_erlang_service_with_one_empty_state(eager):
    blocks = map(eager.put, ([[0, 0], [2.0, 0]], [[-2.8, 2], [0, -2.8]], 0.8))
    boundary = [tuple(map(eager.put, ([[-0.8]], [[0.8, 0]], [[0], [2.0]])))]
    assert eager.get(qbd.stationary(*blocks, boundary=boundary).mean_level) == pytest.approx(3.2, rel=1e-13)


def test_a_boundary_survives_jit_and_has_derivatives(jax):
    def law(load):
        return qbd.stationary(
            2, -2 - load, load, boundary=[(-load, load, 1), (-1 - load, load, 2)], precision="entrywise"
        )

    # M/M/2 is empty with probability (2 − λ) / (2 + λ).
    assert jax.jit(law)(1.0).level(1) == pytest.approx(1 / 3)
    assert jax.jit(jax.grad(lambda load: law(load).pi0[0]))(1.0) == pytest.approx(-4 / 9)


def test_killing(lib):
    assert lib.call(qbd.solve, 1, -2, 0.9, killing=True).G[0, 0] == pytest.approx((1 - 0.1**0.5) / 0.9, rel=1e-14)


def test_a_periodic_chain_with_no_drift(eager):
    swap = np.array([[0, 1.0], [1, 0]])
    np.testing.assert_allclose(eager.call(qbd.solve, swap / 2, 0, swap / 2).G, swap, atol=1e-14)


def test_several_closed_classes(eager):
    result = eager.call(qbd.solve, [2, 1, 1], [-3, -2, -5], [1, 1, 4])
    np.testing.assert_allclose([result.G, result.R], [np.diag([1, 1, 0.25]), np.diag([0.5, 1, 1])], atol=1e-14)
    assert result.drift == pytest.approx(3)
    with pytest.raises(ValueError, match="not unique"):
        eager.call(qbd.stationary, [2, 3], [-3, -4], 1, -1)
    # Level 0 joins the classes, evenly.
    assert eager.call(qbd.stationary, [2, 3], [-3, -4], 1, [[-2, 1], [1, -2]]).pi0 == pytest.approx([1 / 3.5] * 2)


def test_classes_that_hardly_meet_cost_no_digits(eager):
    # Every phase rises twice as often as it falls, so half of each row of G is lost.
    down, link = np.kron(np.diag([1, 0.3]), [[0.3, 0.7], [0.6, 0.4]]), np.eye(4)[::-1] * [1e-13, 1e-13, 3e-13, 3e-13]
    G = eager.call(qbd.solve, down, link - np.diag((3 * down + link).sum(axis=1)), 2 * down).G
    np.testing.assert_allclose(G.sum(axis=1), 0.5, rtol=1e-14)
