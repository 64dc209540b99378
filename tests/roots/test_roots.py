import pickle
from pathlib import Path

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from qme_xp import Roots, SolveError, examples, roots
from qme_xp._roots import check, methods
from qme_xp._roots.quadratic import Quadratic
from qme_xp._roots.staircase import Pairs

from ..campaign import roots as campaign
from ..campaign.results import Outcome
from ..campaign.roots import backward_error, forward_error
from ..reference import EPS, planted, stack
from .structures import tridiagonal, with_multipliers


def worst_error(problem):
    found = roots(*problem, vectors=True)
    return backward_error(problem, found.values, found.vectors)


def finite(values):
    return values[np.isfinite(values)]


@pytest.mark.parametrize(
    "name",
    [
        "dsge_sw07",
        "dsge_jermann98",
        "dsge_habit_extreme",
        "nlevp_bilby",
        "nlevp_cd_player",
        "nlevp_hospital",
        "nlevp_intersection",
        "nlevp_qep1",
        "nlevp_qep3",
        "nlevp_sleeper_10",
        "nlevp_spring_100",
    ],
)
def test_public_problems_have_small_backward_errors(public, name):
    problem = [public(name)[key] for key in "ABC"]
    assert worst_error(problem) < 4 * len(problem[1]) * EPS


@pytest.mark.parametrize("damping", [1e-6, 1, 1e4, 1e9])
@pytest.mark.parametrize("rank", [2, 8])
def test_any_damping_has_small_backward_errors(damping, rank):
    A, B, C = np.random.default_rng(0).standard_normal((3, 8, 8))
    problem = A, damping * B[:, :rank] @ B[:rank], C
    assert worst_error(problem) < 32 * EPS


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


def test_a_mass_between_two_that_multipliers_hold(lib):
    problem = with_multipliers(10 * np.eye(3), 2 * tridiagonal(3), 100 * tridiagonal(3), np.eye(3)[[0, 2]])
    np.testing.assert_allclose(
        lib.call(roots, *problem).values, [-0.2 - 4.46766158j, -0.2 + 4.46766158j, *8 * [np.inf]]
    )


@pytest.mark.parametrize("is_rotated", [False, True])
def test_constrained_systems_have_the_roots_of_their_free_motions(is_rotated):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        n = rng.integers(3, 12)
        M, D, K = (10 ** rng.uniform(-1, 2) * (np.eye(n) + N @ N.T / n) for N in rng.standard_normal((3, n, n)))
        G = rng.standard_normal((rng.integers(1, n), n))
        T = scipy.linalg.null_space(G)
        lower = -np.linalg.solve(T.T @ M @ T, np.c_[T.T @ K @ T, T.T @ D @ T])
        expected = np.linalg.eigvals(np.r_[np.eye(*lower.shape, k=len(lower)), lower])
        problem = with_multipliers(M, D, K, G)
        if is_rotated:
            left, right = np.linalg.qr(rng.standard_normal((2, *problem[0].shape))).Q
            problem = [left @ N @ right for N in problem]
        assert forward_error(finite(roots(*problem).values), expected) < 1e-9


def test_the_intersection_problem_has_four_finite_roots(public):
    values = finite(roots(*(public("nlevp_intersection")[key] for key in "ABC")).values)
    np.testing.assert_allclose(values[:2], [24.7685174989, 24.7685176820], rtol=1e-9)
    np.testing.assert_allclose(np.abs(values[2:]), [1.7e9, 1.7e9], rtol=0.02)


@pytest.mark.parametrize("damper", [1e12, 1e14, 1e30])
def test_a_very_strong_damper_holds_its_mass(damper):
    problem = np.eye(20), np.diag(damper * (np.arange(20) == 7)), tridiagonal(20)
    # The chains of 7 and 12 masses on either side swing alone, and the mass creeps back on their springs in series.
    rates = np.concatenate([2 * np.sin(np.arange(1, k + 1) * np.pi / (2 * k + 2)) for k in (7, 12)])
    expected = np.r_[1j * rates, -1j * rates, -damper, -(1 / 8 + 1 / 13) / damper]
    assert forward_error(roots(*problem).values, expected) < 1e-11
    assert worst_error(problem) < 22 * EPS


def test_a_tiny_mass_or_spring_is_not_taken_for_none():
    expected = np.array([1e-10j, -1e-10j, 1j, -1j, 1e10j, -1e10j])
    assert forward_error(roots([1, 1, 1e-20], 0, [1e-20, 1, 1]).values, expected) < 8 * EPS


with np.load(Path(__file__).with_name("regressions.npz")) as stored:
    ENTRIES_OF_EVERY_SIZE = list(stored.values())  # half are zero, and the others range from 1e-12 to 1e12


@pytest.mark.parametrize("problem", ENTRIES_OF_EVERY_SIZE)
def test_entries_of_every_size_leave_the_determinant_right(problem):
    values = finite(roots(*problem).values)
    with mpmath.workdps(400):
        A, B, C = (mpmath.matrix(M.tolist()) for M in problem)
        points = [mpmath.mpc(0.6, 0.7) * mpmath.mpf(10) ** k for k in range(-40, 41, 4)]
        ratios = [mpmath.det((A * z + B) * z + C) / mpmath.fprod(z - root for root in values.tolist()) for z in points]
        assert max(abs(ratio / ratios[0] - 1) for ratio in ratios) < 1e-10


def test_the_roots_of_a_model_do_not_depend_on_its_units(public):
    problem = [public("dsge_sw07")[key] for key in "ABC"]
    rows, columns = 2.0 ** np.random.default_rng(0).integers(-40, 41, (2, 43))
    values = roots(*(rows[:, None] * M * columns for M in problem)).values
    assert forward_error(finite(values), finite(roots(*problem).values)) < 1e-10
    assert np.abs(values[42:44]) == pytest.approx([0.9767, 1.0535], abs=1e-4)


@pytest.mark.parametrize(
    ("values", "unknowns", "is_right"),
    [
        ([-1, -2, -1e-20, -1e20], [0, 0, 1, 1], True),
        ([-1, -1, -1e-20, -1e20], [0, 0, 1, 1], False),  # each pair is exact, but one comes twice
        ([-1, -2.001, -1e-20, -1e20], [0, 0, 1, 1], False),  # the damper hides that from the norms
        ([-1, -2, 0, -1e20], [0, 0, 1, 1], False),
        ([-1, -2, -1e-20, np.inf], [0, 0, 1, 1], False),
        ([-1, -2, -1e-20, np.nan], [0, 0, 1, 1], False),
        ([-1, -2, -1e-20, -1e20], [0, 1, 1, 1], False),
    ],
)
def test_the_check_takes_only_the_true_list(values, unknowns, is_right):
    quadratic = Quadratic(np.eye(2), np.diag([3, 1e20]), np.diag([2.0, 1]))
    with np.errstate(all="ignore"):
        spectrum = check.judge_pairs(quadratic, Pairs(np.array(values, complex), np.eye(2)[:, unknowns]))
    assert spectrum.is_accepted == is_right


def test_no_roots_are_returned_without_the_check(monkeypatch):
    monkeypatch.setattr(check, "MOST_ROUNDINGS", -1)  # which no error keeps
    with pytest.raises(SolveError, match=r"INACCURATE.*backward error"):
        roots(1, 3, 2)


def test_a_member_whose_root_overflows_is_named_and_nan_in_both_parts(eager):
    A, B, C = np.float32([[1, 1e-30], [3, 1e30], [2, 1]])[..., None, None]
    with pytest.raises(SolveError, match=r"INACCURATE in 1 of 2 .*\(at 1\).*range of complex64") as caught:
        eager.call(roots, A, B, C, vectors=True)
    found = eager.get(caught.value.solution)
    assert found.values[0] == pytest.approx([-1, -2])
    assert all(np.isnan(part[1]).all() for M in (found.values, found.vectors) for part in (M.real, M.imag))


def test_a_pickle_of_release_0_2_loads():
    found = pickle.loads(
        b"ccopy_reg\n_reconstructor\np0\n(cqme_xp\nRoots\np1\nc__builtin__\nobject\np2\nNtp3\nRp4\n(d"
        b"p5\nVvalues\np6\n(lp7\nF-1.0\naF-2.0\nasVvectors\np8\nNsb."
    )
    assert (type(found), found.values, found.vectors) == (Roots, [-1.0, -2.0], None)


@pytest.mark.parametrize("seed", campaign.ROOTS.seeds[:20])
def test_a_slice_of_the_campaign(seed):
    assert {result.finding.outcome for result in campaign.run(seed)} == {Outcome.RIGHT}


@pytest.mark.parametrize("massless", [0, 5])
def test_a_nearly_or_wholly_singular_mass_needs_no_qz(massless, monkeypatch):
    A, B, C = np.random.default_rng(0).standard_normal((3, 100, 100))
    A[:, :massless] = 0
    A[:, -1] = A[:, -2] + 1e-4 * A[:, -1]
    eye = np.eye(100)
    expected = scipy.linalg.eigvals(np.block([[0 * A, eye], [-C, -B]]), scipy.linalg.block_diag(eye, A))
    monkeypatch.delattr(methods, "by_deflated_qz")
    monkeypatch.delattr(methods, "by_plain_qz")
    found = roots(A, B, C).values
    assert np.sum(np.isinf(found)) == massless
    np.testing.assert_allclose(np.abs(finite(found)), np.sort(np.abs(expected))[: 200 - massless], rtol=1e-7)
