"""The cost follows the structure, and the answer does not."""

import numpy as np
import pytest
import scipy.sparse

import qme_xp
from qme_xp import SolveError, examples, solve_banded

from ..flops import count_flops
from ..reference import EPS, error, heavy_queue, nres, planted
from .fields import wire


def flops(*problem, **options):
    return count_flops(lambda: qme_xp.solve(*problem, **options)).total()


def test_a_heavy_queue_finishes_on_small_blocks(lib):
    problem = heavy_queue(200)
    G, Y, *_ = lib.solve(*problem, dual=True)
    assert np.abs(G.sum(axis=1) - 1).max() < 1e-11
    assert max(nres(*problem, G), nres(*problem[::-1], Y)) < 16 * EPS
    assert flops(*problem) < 0.5 * flops(*problem, method="cr")


def test_a_wire_and_its_correction_use_the_low_rank():
    problem = wire(12, -5.5 + 1e-8j)
    energies, modes = np.linalg.eigh(problem[1].real)
    d = 1e-8j - energies
    assert error(qme_xp.solve(*problem).X, modes * (np.sqrt(d - 2) * np.sqrt(d + 2) - d) / 2 @ modes.T) < 1e-11
    assert flops(*problem) < 0.5 * flops(*problem, assume="general")


@pytest.mark.parametrize("n", [40, 120])
def test_zero_rows_serve_as_zero_columns_do(eager, n):
    (A, B, C), _ = planted(n)
    problem = A * (np.arange(n) < 5)[:, None], B + np.eye(n), C * (np.arange(n) % 9 == 0)[:, None]
    assert error(eager.solve(*problem).X, qme_xp.solve(*problem, method="qz").X) < 1e-13
    assert flops(*problem) < 0.5 * flops(*problem, method="cr")


def shuffled(problem):
    order = np.random.default_rng(0).permutation(problem[1].shape[0])
    return [M[order][:, order] for M in problem]


def test_solve_takes_the_band_and_returns_a_dense_X(lib):
    problem = shuffled(examples.spring_chain(600))
    expected = qme_xp.solve(*problem, method="cr").X
    X = lib.solve(*problem).X
    assert np.abs(X - expected).max() < 1e-14
    assert np.count_nonzero(X) < 200 * 600


def test_sparse_input_is_not_made_dense_first(monkeypatch):
    monkeypatch.setenv("QME_XP_FREE_MEMORY", str(3 * 8 * 3000**2))
    A, B, C = examples.example1(3000, sparse=True)
    X = qme_xp.solve(A, B, C).X
    assert type(X) is np.ndarray
    assert np.abs((A @ X[:50].T).T @ X + B[:50] @ X + C[:50]).max() < 1e-13


def test_a_shuffled_ring_is_reordered():
    n = 500
    ring = scipy.sparse.diags_array([-1.0, -1, 9, -1, -1], offsets=[1 - n, -1, 0, 1, n - 1], shape=(n, n), format="csr")
    b = 9 - 2 * np.cos(2 * np.pi * np.arange(n) / n)
    circulant = np.fft.ifft(-2 / (b + np.sqrt(b * b - 4))).real[np.arange(n)[:, None] - np.arange(n)]
    _, B, expected = shuffled([ring, ring, circulant])
    assert np.abs(solve_banded(1, B, 1).X.toarray() - expected).max() < 1e-15


def test_a_membrane_is_told_that_its_band_is_too_wide():
    line = examples.example2(50, sparse=True)[1]
    with pytest.raises(SolveError, match=r"bandwidth of 50.*too wide") as caught:
        solve_banded(1, scipy.sparse.kronsum(line, line), 1)
    assert "critical" not in str(caught.value)


def test_the_error_is_measured_on_the_nonzero_columns(eager):
    (A, B, C), few = planted(100)[0], np.arange(100) % 7 == 0
    problem = A * few, B + np.eye(100), C * few[::-1]
    X = qme_xp.solve(*problem, method="qz").X
    wrong = X + 1e-9 * np.random.default_rng(0).standard_normal(X.shape) * few[::-1]
    assert eager.call(qme_xp.assess, *problem, wrong).error == pytest.approx(error(wrong, X), rel=1e-5)
