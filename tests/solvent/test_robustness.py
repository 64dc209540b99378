"""The minimal solvent whenever there is one, and a named failure otherwise."""

import numpy as np
import pytest

import qme_xp
from qme_xp import SolveError, Status, examples
from qme_xp._solvent.methods import ITERATIONS, METHODS

from ..reference import EPS, error, nres, planted, qz, radius, stack

SINGULAR_B = np.array([[[0, 1], [0, 0]], [[0, 0], [0, 1]], [[0, 0], [-1, 0]]], float)
NOT_MINIMAL = np.diag([10.0, 0]), np.eye(2), np.diag([0, 5.0])


@pytest.mark.parametrize(
    ("name", "key", "tolerance"),
    [
        ("dsge_sw07", "expected", 1e-12),
        ("dsge_jermann98", "reference_hp", 1e-13),
        ("dsge_habit_standard", "reference_hp", 1e-13),
        ("dsge_habit_extreme", "reference_hp", 1e-13),
        ("qbd_butools_2x2", "expected", 1e-5),
    ],
)
def test_public_problems_with_a_reference(lib, public, name, key, tolerance):
    data = public(name)
    assert error(lib.solve(data["A"], data["B"], data["C"]).X, data[key]) < tolerance


@pytest.mark.parametrize(
    ("name", "inner"),
    [("nlevp_spring_100", 0.528), ("nlevp_bilby", 0.234), ("nlevp_cd_player", 41.1), ("nlevp_railtrack", 0.986)],
)
def test_public_problems_with_a_known_radius(lib, public, name, inner):
    problem = [public(name)[key] for key in "ABC"]
    X = lib.solve(*problem).X
    used = np.flatnonzero(problem[2].any(axis=0))
    assert nres(*problem, X) < 4 * EPS
    assert radius(X[np.ix_(used, used)]) == pytest.approx(inner, rel=3e-3)


@pytest.mark.parametrize(
    ("name", "status"),
    [
        ("nlevp_hospital", Status.NO_SOLVENT),
        ("nlevp_qep3", Status.NO_SOLVENT),
        ("nlevp_sleeper_10", Status.NO_GAP),
        ("nlevp_qep1", Status.NO_GAP),
    ],
)
def test_public_problems_with_no_minimal_solvent(lib, public, name, status):
    problem = [public(name)[key] for key in "ABC"]
    assert lib.solve(*problem, throw=False).status == status
    assert not any(qme_xp.solve(*problem, method=method, throw=False).success for method in METHODS)


@pytest.mark.parametrize(
    "problem", [examples.example1(30), examples.example2(30), planted(30)[0]], ids=["1", "2", "dense"]
)
def test_units_do_not_matter(lib, problem):
    rng, (A, B, C), X = np.random.default_rng(0), problem, qz(*problem)
    wild_rows, wild_unknowns, ones = 10 ** rng.uniform(-9, 9, 30), 10 ** rng.uniform(-5, 5, 30), np.ones(30)
    for overall, s, rows, unknowns in [
        (1e150, 1, ones, ones),
        (1e-150, 1, ones, ones),
        (1, 1e7, ones, ones),
        (1, 1e-7, ones, ones),
        (1, 1, wild_rows, ones),
        (1, 1, ones, wild_unknowns),
        (1e150, 1e-7, wild_rows, wild_unknowns),
    ]:
        scaled = [overall * rows[:, None] * M * unknowns for M in (A / s, B, C * s)]
        assert error(lib.solve(*scaled).X * unknowns[:, None] / unknowns / s, X) < 5e-14


def test_a_singular_B_is_no_obstacle(lib):
    np.testing.assert_allclose(lib.solve(*SINGULAR_B).X, [[0, 0], [1, 0]], atol=4 * EPS)
    assert qme_xp.solve(*SINGULAR_B, method="cr", throw=False).status == Status.BREAKDOWN


def test_a_lead_keeps_its_digits_across_the_band(lib):
    z = np.linspace(-2, 2, 41)[1:-1] + 1e-6j
    np.testing.assert_allclose(
        lib.solve(1, -z[:, None, None], 1).X[:, 0, 0], (z - 1j * np.sqrt(4 - z * z)) / 2, atol=1e-13
    )


def test_a_solvent_that_is_not_minimal_is_a_failure(lib):
    assert lib.solve(*NOT_MINIMAL, throw=False).status == Status.NOT_MINIMAL


@pytest.mark.parametrize("tol", [None, 1e-8])
@pytest.mark.parametrize("method", METHODS)
def test_no_method_accepts_a_solvent_that_is_not_minimal(method, tol):
    assert not qme_xp.solve(*NOT_MINIMAL, method=method, tol=tol, throw=False).success
    if method in ITERATIONS and ITERATIONS[method].iteration.takes_guess:
        solution = qme_xp.solve(1, -2.5, 1, method=method, tol=tol, x0=2, throw=False)
        assert solution.status == Status.NOT_MINIMAL
        assert abs(qme_xp.solve(1, -2.5, 1, method=method, tol=tol, x0=0.4).X[0, 0] - 0.5) < 1e-7


def test_an_underdamped_system_is_told_so(lib):
    with pytest.raises(SolveError, match=r"moduli 1 and 1.*no gap separates"):
        lib.solve(1, 0.5, 1)


def test_a_double_root_is_critical(lib):
    with pytest.raises(SolveError, match="critical") as caught:
        lib.solve(1, 2, 1)
    assert lib.get(caught.value.solution.X) == pytest.approx(-1, abs=1e-7)


@pytest.mark.parametrize(("problem", "X"), [((0, 2, 1), -0.5), ((1, -0.8, 0), 0), ((0, 1, 0), 0)])
def test_A_or_C_may_vanish(lib, problem, X):
    assert lib.solve(*problem).X[0, 0] == pytest.approx(X, abs=EPS)


def test_a_missing_dual_is_its_own_failure(eager):
    # The large roots 2 and 4 share the eigenvector (1, 0).
    X, S = np.array([[0.0, 0.0], [0.5, 0.0]]), np.array([[2.0, 4.0], [-0.5, -0.5]])
    P = S @ np.diag([1 / 2, 1 / 4]) @ np.linalg.inv(S)
    solution = eager.solve(-P, np.eye(2) + P @ X, -X, dual=True, throw=False)
    assert solution.status == Status.NO_DUAL
    assert error(solution.X, X) < 1e-14


def test_recovery_touches_only_the_members_that_need_it(lib):
    problem, _ = planted(2)
    X = lib.solve(*stack([problem, SINGULAR_B])).X
    np.testing.assert_allclose(X[0], lib.solve(*stack([problem, problem])).X[0], atol=4 * EPS)
    np.testing.assert_allclose(X[1], [[0, 0], [1, 0]], atol=4 * EPS)
