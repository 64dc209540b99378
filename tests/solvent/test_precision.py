"""Extra and mixed precision, and `assess`."""

import numpy as np
import pytest

import qme_xp
from qme_xp import examples

from ..reference import EPS, by_mpmath, error, m_matrix_problem, planted, qz, radius, stack


def nearly_critical(seed):
    """Example 2's kind, nonsymmetric, with B − C − I within 1e-10 of singular."""
    N = np.random.default_rng(seed).random((4, 4))
    return np.eye(4), np.diag(2 + N.sum(axis=1) + 10.0 ** -(10 + seed)) - N, np.eye(4)


def test_extra_precision_is_right_to_the_last_digit(lib):
    problems = [*map(nearly_critical, range(4)), m_matrix_problem(margin=1e-10), planted()[0]]
    for problem, X in zip(problems, lib.solve(*stack(problems), precision="extra").X, strict=True):
        assert error(X, by_mpmath(*problem)) <= 3e-16


def test_extra_precision_on_the_hardest_public_problem(lib, public):
    problem = [public("dsge_habit_extreme")[key] for key in "ABC"]
    assert error(lib.solve(*problem, precision="extra").X, by_mpmath(*problem)) <= 3e-16


def test_extra_precision_under_jit(jax):
    problem = nearly_critical(0)
    X = jax.jit(lambda B: qme_xp.solve(1, B, 1, precision="extra").X)(problem[1])
    assert error(np.asarray(X), by_mpmath(*problem)) <= 3e-16


@pytest.mark.parametrize("dtype", ["float32", "complex64", "complex128"])
@pytest.mark.parametrize("method", ["auto", "da"])
def test_extra_precision_in_the_other_dtypes(eager, dtype, method):
    problem, _ = planted(dtype=dtype)
    assert error(eager.solve(*problem, precision="extra", method=method).X, by_mpmath(*problem)) < np.finfo(dtype).eps


def test_mixed_precision_is_as_accurate_as_double(lib):
    assert error(lib.solve(*examples.example2(40), precision="mixed").X, examples.example2_solvent(40)) < 20 * EPS


def test_mixed_precision_finishes_in_double_where_single_cannot_resolve(lib, public):
    data = public("dsge_habit_extreme")
    assert error(lib.solve(data["A"], data["B"], data["C"], precision="mixed").X, data["reference_hp"]) < 1e-13


def test_mixed_precision_under_jit_with_members_beyond_single(jax):
    problems = [planted()[0], nearly_critical(0), [1e150 * M for M in planted()[0]]]
    solution = jax.jit(lambda *arrays: qme_xp.solve(*arrays, precision="mixed"))(*stack(problems))
    for problem, X in zip(problems[:2] + problems[:1], np.asarray(solution.X), strict=True):
        assert error(X, by_mpmath(*problem)) < 20 * EPS


def test_mixed_precision_takes_the_other_options(eager):
    (problem, X), steps = planted(dtype=complex), []
    solution = eager.solve(*problem, precision="mixed", dual=True, history=True, callback=steps.append)
    assert error(solution.X, X) < 50 * EPS
    assert error(solution.Y, qz(*problem[::-1])) < 1e-13
    assert len(solution.history) == len(steps) == solution.iterations


def test_assess_measures_errors_of_any_size(lib):
    (problem, X), sizes = planted(), 10.0 ** -np.arange(0, 15, 2)
    noise = np.random.default_rng(1).standard_normal((4, 4))
    candidates, exact = X + sizes[:, None, None] * noise, by_mpmath(*problem)
    report = lib.call(qme_xp.assess, *problem, candidates)
    np.testing.assert_allclose(report.error, [error(M, exact) for M in candidates], rtol=0.1)
    assert report.minimal.tolist() == [False] + [True] * 7
    np.testing.assert_allclose(report.inner_radius, [radius(M) for M in candidates], rtol=1e-10)
    assert report.outer_radius[-1] == pytest.approx(1 / 0.7, rel=1e-10)


def test_assess_flags_a_published_answer_with_a_small_residual(eager, public):
    data = public("dsge_habit_extreme")
    report = eager.call(qme_xp.assess, data["A"], data["B"], data["C"], data["expected"])
    assert report.residual < 1e-10
    assert report.error == pytest.approx(error(data["expected"], data["reference_hp"]), rel=0.5)


@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        ((1, -0.8, 0, 0), (0, 0, 0, 0.8, True)),
        ((1, -0.8, 0, 0.8), (0, np.inf, 0.8, 0, False)),
        ((1, -2.5, 1, 2), (0, 3, 2, 0.5, False)),
        ((1e-9, -2.5, 1e9, 0.5e9), (0, 0, 0.5e9, 2e9, True)),
        ((0, 2, 1, -0.5), (0, 0, 0.5, np.inf, True)),
        ((1, 2, 1, -1), (0, np.inf, 1, 1, False)),
    ],
)
def test_assess_on_scalar_equations(lib, problem, expected):
    assert list(map(float, lib.call(qme_xp.assess, *problem))) == pytest.approx(
        list(map(float, expected)), rel=1e-12, abs=4 * EPS
    )


def test_assess_names_bad_input():
    with pytest.raises(ValueError, match="X is not finite"):
        qme_xp.assess(1, 4, 1, np.nan)
    with pytest.raises(ValueError, match="X has shape"):
        qme_xp.assess(1, np.eye(2), 1, np.eye(3))
