import numpy as np
import pytest
import scipy.optimize

from qme_xp import examples, roots

from ..reference import EPS, planted, stack


def backward_error(problem, result):
    norms, worst = [np.linalg.norm(M, 2) for M in problem], 0
    for z, x in zip(result.values, result.vectors.T, strict=True):
        weights = (1, 0, 0) if np.isinf(z) else (z * z, z, 1)
        misfit = np.linalg.norm(sum(w * M @ x for w, M in zip(weights, problem, strict=True)))
        worst = max(worst, misfit and misfit / np.dot(np.abs(weights), norms) / np.linalg.norm(x))
    return worst


@pytest.mark.parametrize(
    "name",
    [
        "dsge_sw07",
        "dsge_jermann98",
        "dsge_habit_extreme",
        "nlevp_bilby",
        "nlevp_cd_player",
        "nlevp_hospital",
        "nlevp_qep1",
        "nlevp_qep3",
        "nlevp_sleeper_10",
        "nlevp_spring_100",
    ],
)
def test_public_problems_have_small_backward_errors(public, name):
    problem = [public(name)[key] for key in "ABC"]
    assert backward_error(problem, roots(*problem, vectors=True)) < 4 * len(problem[1]) * EPS


@pytest.mark.parametrize("damping", [1e-6, 1, 1e4, 1e9])
@pytest.mark.parametrize("rank", [2, 8])
def test_any_damping_has_small_backward_errors(damping, rank):
    A, B, C = np.random.default_rng(0).standard_normal((3, 8, 8))
    problem = A, damping * B[:, :rank] @ B[:rank], C
    assert backward_error(problem, roots(*problem, vectors=True)) < 32 * EPS


@pytest.mark.parametrize("n", [5, 60])
def test_example_2_has_its_closed_form(lib, n):
    b = 4 - 2 * np.cos(np.arange(1, n + 1) * np.pi / (n + 1))
    expected = -np.sort(np.r_[b - np.sqrt(b * b - 4), b + np.sqrt(b * b - 4)] / 2)
    result = lib.call(roots, *examples.example2(n))
    assert result.vectors is None
    np.testing.assert_allclose(result.values, expected, rtol=1e-12)


def test_multiple_zero_and_infinite_roots_are_exact():
    L, R = np.random.default_rng(0).standard_normal((2, 3, 3))
    values = roots(*(L * d @ R for d in ([0, 1, 1], [0, 0, -5], [1, 0, 6]))).values
    assert values[[0, 1, 4, 5]].tolist() == [0, 0, np.inf, np.inf]
    np.testing.assert_allclose(values[2:4], [2, 3])


def test_a_stack_in_single_precision():
    cases = [planted(seed=seed) for seed in range(3)]
    result = roots(*(M.astype("float32") for M in stack(problem for problem, _ in cases)), vectors=True)
    assert (result.values.dtype, result.vectors.shape) == (np.complex64, (3, 4, 8))
    for values, (_, X) in zip(result.values, cases, strict=True):
        distances = np.abs(values[:4, None] - np.linalg.eigvals(X))
        assert distances[scipy.optimize.linear_sum_assignment(distances)].max() < 1e-5


def test_a_singular_problem_is_named():
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        roots(*np.random.default_rng(0).standard_normal((3, 3, 2)) @ np.array([[1, 0, 2], [0, 1, 3]]))
