"""Queues with `fallback="host"`, and `success`."""

import numpy as np
import pytest

from qme_xp import qbd
from qme_xp.qbd import _solver


def test_a_transient_chain_has_its_eager_values_and_its_slope(jax):
    def passage(up):
        found = qbd.solve(2, -2 - up, up, fallback="host")
        return found.G[0, 0] + found.R[0, 0], found

    ups = np.array([1, 5, 2, -1, np.nan])
    slopes, found = jax.jit(jax.vmap(jax.grad(passage, has_aux=True)))(ups)
    assert found.success.tolist() == [True, True, True, False, False]
    np.testing.assert_allclose(found.G[:, 0, 0], [1, 0.4, 1, np.nan, np.nan], rtol=1e-14)
    np.testing.assert_allclose(found.R[:, 0, 0], [0.5, 1, 1, np.nan, np.nan], rtol=1e-14)
    np.testing.assert_allclose(slopes[np.array([0, 1, 3, 4])], [1 / 2, -2 / 25, np.nan, np.nan], rtol=1e-12)


def mean_of_two_servers(up):
    boundary = [(-up, up, 1), (-up - 1, up, 2)]
    law = qbd.stationary(2, -2 - up, up, boundary=boundary, fallback="host")
    return law.mean_level, law


def test_an_unstable_queue_fails_alone_under_scan(jax):
    def total(ups):
        means, law = jax.lax.map(mean_of_two_servers, ups)
        return means.sum(), law

    slopes, law = jax.jit(jax.grad(total, has_aux=True))(np.array([1.0, 3.0]))
    assert law.success.tolist() == [True, False]
    np.testing.assert_allclose(law.mean_level, [4 / 3, np.nan], rtol=1e-14)  # 4 up / (4 − up²)
    np.testing.assert_allclose(slopes, [20 / 9, np.nan], rtol=1e-12)


def test_a_law_that_fails_its_traced_check_is_the_eager_one(jax, monkeypatch):
    def spoiled(validity, chain, drift):
        if not validity.is_eager:
            validity.keep(chain.up[..., 0, 0] < 0.3)
        return careful(validity, chain, drift)

    careful = _solver.careful_geometric
    monkeypatch.setattr(_solver, "careful_geometric", spoiled)
    ups = np.array([0.25, 1, np.nan, 1.5])
    means, law = jax.jit(jax.vmap(mean_of_two_servers))(ups)
    np.testing.assert_allclose(means, 4 * ups / (4 - ups**2), rtol=1e-13)
    np.testing.assert_allclose(law.level(1)[:, 0], ups * (2 - ups) / (2 + ups), rtol=1e-13)


def test_an_eager_call_succeeds_and_checks_the_name():
    assert qbd.solve(2, -3, 1, fallback="host").success
    assert qbd.stationary(np.full((2, 1, 1), 2), -3, 1, -1).success.tolist() == [True, True]
    with pytest.raises(ValueError, match="fallback must be one of"):
        qbd.stationary(2, -3, 1, -1, fallback="cpu")
