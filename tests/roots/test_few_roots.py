"""`count` and `near`: a few roots or modes of a large sparse problem, against closed forms."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import qme_xp
from qme_xp import SolveError, examples, roots, vibration

from .membranes import membrane


def assert_nearest(found, every, near=0, tolerance=1e-9):
    """Roots that tie in distance may stand for each other, but none may come more often than it is there."""
    distances = np.sort(np.abs(every - near))[: len(found)]
    np.testing.assert_allclose(np.abs(found - near), distances, atol=tolerance * distances[-1])
    misfits = np.abs(found[:, None] - every)
    assert misfits[scipy.optimize.linear_sum_assignment(misfits)].max() <= tolerance * distances[-1]


DAMPINGS = {"none": (0, 0), "light": (0.01, 0.01), "by stiffness": (0, 0.1), "heavy": (3, 1)}


@pytest.mark.parametrize("is_free", [False, True])
@pytest.mark.parametrize("damping", DAMPINGS)
@pytest.mark.parametrize("count", [1, 12, 25])
def test_a_membrane_with_double_roots_and_perhaps_a_rigid_mode(damping, is_free, count):
    (M, D, K), every = membrane(30, *DAMPINGS[damping], is_free=is_free)
    values, vectors = vibration.modes(M, D, K, count=count, damping="any")
    assert_nearest(values, every)
    assert np.abs(M @ vectors * values**2 + D @ vectors * values + K @ vectors).max() < 1e-12
    assert np.linalg.norm(vectors, axis=0) == pytest.approx(np.ones(count))


@pytest.mark.parametrize("near", [0.3j, -0.01 + 0.5j, -0.2])
def test_the_roots_near_a_point(near):
    coefficients, every = membrane(25, 0.01, 0.5)
    assert_nearest(roots(*coefficients, count=7, near=near).values, every, near)


@pytest.mark.parametrize(("side", "damping", "count"), [(8, 0, 3), (7, 0.1, 1), (7, 0.01, 3)])
def test_a_count_that_cuts_through_the_triple_roots_of_a_cube(side, damping, count):
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    K = scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line)
    levels = 4 * np.sin(np.pi * np.arange(1, side + 1) / (2 * side + 2)) ** 2
    swings = np.sqrt(np.add.outer(np.add.outer(levels, levels), levels).ravel() - damping**2 / 4)
    assert_nearest(roots(1, damping, K, count=count).values, np.r_[1j * swings, -1j * swings] - damping / 2)


def test_a_point_that_is_a_root():
    coefficients, every = membrane(25, 0.01, 0.01)
    assert_nearest(roots(*coefficients, count=5, near=every[10]).values, every, every[10])


def test_each_copy_of_a_root_of_high_multiplicity_has_its_own_vector():
    parts, every = membrane(8, 3, 1)
    copies = [scipy.sparse.block_diag([M] * 7, format="csr") for M in parts]
    values, vectors = vibration.modes(*copies, count=10)
    assert values.dtype == vectors.dtype == float
    assert_nearest(values, np.repeat(every, 7))
    assert np.linalg.svd(vectors, compute_uv=False)[-1] > 1e-3


@pytest.mark.parametrize("unit", [1, 1e9])
def test_lagrange_multipliers_and_massless_unknowns(unit):
    # A chain of unit masses, with a massless node between each two springs of 2, and multipliers that hold its ends.
    masses = 200
    size = 2 * masses + 3
    diagonal = np.r_[2, np.full(size - 2, 4.0), 2]
    K = unit * scipy.sparse.diags_array([-2.0, diagonal, -2.0], offsets=[-1, 0, 1], shape=(size, size))
    ends = scipy.sparse.eye_array(size, format="csr")[[0, size - 1]]
    K = scipy.sparse.block_array([[K, ends.T], [ends, None]])
    M = unit * np.r_[np.arange(size) % 2 == 0, 0, 0]
    frequencies = 2 * np.sin(np.pi * np.arange(1, masses + 1) / (2 * masses + 2))
    assert_nearest(roots(M, 0, K, count=8).values, np.r_[1j * frequencies, -1j * frequencies])


def test_the_roots_beside_the_gap_of_example_2_and_its_slowest_ones():
    n = 20_000
    halves = 2 * np.sin(np.pi * np.arange(1, 4) / (2 * n + 2)) ** 2  # of b − 2
    every = np.r_[-1 - halves + np.sqrt(halves * (halves + 2)), -1 - halves - np.sqrt(halves * (halves + 2))]
    assert_nearest(roots(*examples.example2(n, sparse=True), count=6, near=-1).values, every, -1, 1e-7)


def test_a_cluster_fails_by_name(monkeypatch):
    monkeypatch.setattr("qme_xp._roots.arnoldi._RESTART_WORK", 0)  # as for a problem of millions
    with pytest.raises(SolveError, match=r"MAX_ITER.*cluster.*near"):
        roots(*examples.example2(5000, sparse=True), count=6)


def test_by_default_the_modes_that_are_found_must_not_swing():
    with pytest.raises(vibration.NotOverdampedError, match="4 slowest modes, 4 swing and 0 grow"):
        vibration.modes(*membrane(20, 0.01, 0).coefficients, count=4)
    coefficients, every = membrane(20, 2, 0, is_free=True)  # whose fast modes do swing
    assert_nearest(vibration.modes(*coefficients, count=4).eigenvalues, every)


@pytest.mark.parametrize("side", [3, 18])
def test_dense_input_on_any_backend(lib, side):
    coefficients, every = membrane(side, 0.1, 0.1)
    found = lib.call(roots, *(M.toarray() for M in coefficients), count=4, vectors=True)
    assert found.vectors.shape == (side**2, 4)
    assert_nearest(found.values, every)


def test_a_singular_problem_and_bad_arguments_are_named():
    coefficients = [M.tolil() for M in membrane(10, 0.1, 0.1).coefficients]
    for M in coefficients:
        M[7] = M[3] / 3 + M[4] / 7
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        roots(*coefficients, count=3)
    with pytest.raises(ValueError, match="only 2 roots"):
        roots(1, 3, 2, count=3)
    with pytest.raises(ValueError, match="near needs count"):
        roots(1, 3, 2, near=1)
    with pytest.raises(ValueError, match=r"C\[70, 70\] = nan"):
        roots(1, 3, np.where(np.arange(100) == 70, np.nan, 1), count=2)


def test_a_refusal_for_size_or_slow_decay_names_this_route():
    with pytest.raises(MemoryError, match=r"roots\(\.\.\., count="):
        qme_xp.solve(*membrane(500, 3, 1).coefficients)
    with pytest.raises(SolveError, match=r"roots\(\.\.\., count="):
        qme_xp.solve_banded(*examples.example2(2000, sparse=True), max_bandwidth=24)
