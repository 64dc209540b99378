"""Signs, zeros and small entries."""

import numpy as np
import pytest

import qme_xp
from qme_xp import SolveError, Status, examples, qbd

from ..reference import by_mpmath, derivative, error, m_matrix_problem, nres, stack
from .fields import teletraffic


def worst(X, expected):
    assert np.array_equal(X == 0, expected == 0)
    return np.max(np.abs(X - expected) / np.where(expected == 0, 1, np.abs(expected)))


def sparse_problem(seed, n=8, decades=0):
    """A reducible M-matrix problem under a diagonal similarity."""
    rng = np.random.default_rng(seed)
    A, N, C = rng.random((3, n, n)) * (rng.random((3, n, n)) < 0.25) * (np.arange(n)[:, None] // 3 <= np.arange(n) // 3)
    B = np.diag((A + N + C).sum(axis=1) + 0.1) - N
    scale = 10 ** rng.uniform(-decades, decades, n)
    return [scale[:, None] * M / scale for M in (A, B, C)]


def pattern(A, B, C):
    X = C != 0
    for _ in range(len(B) ** 2):
        X = X | (B != 0) @ X | (A != 0) @ X @ X
    return X


@pytest.mark.parametrize("decades", [0, 3, 30])
def test_signs_and_zeros_by_default(lib, decades):
    problems = [sparse_problem(seed, decades=decades) for seed in range(20)]
    solution = lib.solve(*stack(problems), dual=True)
    for problem, X, Y in zip(problems, solution.X, solution.Y, strict=True):
        assert max(X.max(), Y.max()) <= 0
        assert not X[~pattern(*problem)].any()
        assert not Y[~pattern(*problem[::-1])].any()


@pytest.mark.parametrize("options", [{}, {"method": "da"}, {"precision": "mixed"}, {"precision": "extra"}])
@pytest.mark.parametrize("c", [1, -1, 1j])
def test_no_guard_against_subnormals_shows(options, c):
    assert not np.tril(qme_xp.solve(1, 4 * np.eye(100) - np.eye(100, k=1), c, **options).X, -1).any()


def test_a_tiny_positive_entry_of_a_general_equation_is_kept(eager):
    assert eager.solve(1, [4, 4], [[1, -1e-30], [0, 1]]).X[0, 1] == pytest.approx(1e-30 / 12**0.5, rel=1e-12, abs=0)


@pytest.mark.parametrize("decades", [0, 60])
def test_every_entry_of_a_reducible_problem(lib, decades):
    problems = [sparse_problem(seed, 6, decades) for seed in range(3)]
    solution = lib.solve(*stack(problems), precision="entrywise", dual=True)
    for problem, X, Y in zip(problems, solution.X, solution.Y, strict=True):
        assert worst(X, by_mpmath(*problem, digits=400) * pattern(*problem)) < 1e-13
        assert worst(Y, by_mpmath(*problem[::-1], digits=400) * pattern(*problem[::-1])) < 1e-13


def test_entries_down_to_1e_250():
    problem = np.eye(10), 3 * np.eye(10) - 1e-28 * (np.eye(10, k=1) + np.eye(10, k=-1)), np.eye(10)
    expected = by_mpmath(*problem, digits=300)
    assert -1e-250 < expected[0, -1] < 0
    assert worst(qme_xp.solve(*problem, precision="entrywise").X, expected) < 1e-13


def test_the_papers_examples(eager):
    Y = eager.solve(*examples.example1(12), precision="entrywise", dual=True).Y
    assert worst(Y, by_mpmath(*examples.example1(12)[::-1])) < 1e-13
    assert (
        worst(eager.solve(*examples.example1(12), precision="entrywise").X, by_mpmath(*examples.example1(12))) < 1e-13
    )
    assert error(eager.solve(*examples.example2(120), precision="entrywise").X, examples.example2_solvent(120)) < 1e-14


def test_the_teletraffic_queue(lib):
    G = lib.call(qbd.solve, *teletraffic(), precision="entrywise").G
    assert G[0, 23] == pytest.approx(6.386020197350215e-59, rel=1e-13, abs=0)


def test_a_tail_far_below_rounding(eager):
    # Two phases that differ in nothing but how rare one is, beside an M/M/1 queue at half load.
    flips = np.array([[-1e-100, 1e-100], [1, -1]])
    law = qbd.stationary(*map(eager.put, (2, flips - 3 * np.eye(2), 1, flips - np.eye(2))), precision="entrywise")
    assert worst(eager.get(law.level(400)), 0.5**401 * np.array([1, 1e-100])) < 1e-12


def test_null_recurrence_costs_no_digits(eager):
    assert eager.solve(1, -2, 1, precision="entrywise").X[0, 0] == pytest.approx(1, rel=1e-14)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        ((1, [[4, 1], [0, 4]], 1), r"off-diagonal.*B\[0, 1\] = 1"),
        (([[1, -0.5], [0, 1]], 4, 1), r"\(B⁻¹A\)\[0, 1\] = -0.125"),
        ((1, 4, [[1, -1], [0, 1]]), r"\(B⁻¹C\)\[0, 1\] = -0.25"),
        ((1, 1.5, 1), "B − C − A is not an M-matrix"),
        ((1, 4 + 1j, 1), "B is not real"),
    ],
)
def test_other_problems_are_told_which_condition_fails(eager, problem, words):
    with pytest.raises(SolveError, match=words):
        eager.solve(*problem, precision="entrywise")


def test_under_jit_with_derivatives(jax):
    A, B, C = m_matrix_problem()
    both = jax.jit(lambda B: jax.jvp(lambda B: qme_xp.solve(A, B, C, precision="entrywise")[:3:2], [B], [A]))
    (X, _), (slope, _) = both(B)
    assert worst(np.asarray(X), expected := by_mpmath(A, B, C)) < 1e-14
    assert error(slope, derivative((A, B, C), expected, (0 * A, A, 0 * A))) < 1e-13
    assert both(np.abs(B))[0][1] == Status.NOT_M_MATRIX


@pytest.mark.parametrize(("n", "dtype"), [(750, "float64"), (100, "float32")])
def test_an_inverse_that_underflows_is_still_nonnegative(n, dtype):
    problem = [M.astype(dtype) for M in examples.example1(n)]
    X = qme_xp.solve(*problem, precision="entrywise").X
    assert X.max() <= 0
    assert nres(*problem, X) < 10 * np.finfo(dtype).eps
