"""Stiff, constrained and free structures, and the checks that their results pass."""

import numpy as np
import pytest

from qme_xp import SolveError, vibration
from qme_xp._roots import check as eigenpairs
from qme_xp._roots.quadratic import Quadratic
from qme_xp.vibration import _check_motion as motion
from qme_xp.vibration._motion import Motion

from ..campaign import vibration as campaign
from ..campaign.results import Outcome
from ..campaign.roots import backward_error, forward_error
from ..reference import EPS
from ..roots.structures import bar, beam, tridiagonal, with_multipliers


def bent(count):
    """A cantilever of unit length under a load that puts its tip at one."""
    s = np.linspace(0, 1, count + 1)
    return np.c_[s * s * (3 - s) / 2, 3 * s * (2 - s) / 2].ravel()


@pytest.mark.parametrize("spring", [1e15, 1e30])
def test_a_beam_clamped_by_penalty_springs_keeps_its_damping(lib, spring):
    M, K = beam(10)
    K[[0, 1], [0, 1]] += spring
    x = lib.call(vibration.response, M, M, K, bent(10), 0, [1.0], damping="any")
    assert x[0, -2] == pytest.approx(-0.3670057, abs=1e-7)


def test_a_beam_clamped_by_multipliers_gives_its_reactions():
    M, K = beam(10)
    system = with_multipliers(M, M, K, np.eye(2, 22))
    x = vibration.response(*system, np.r_[bent(10), 0, 0], 0, [0, 1], damping="any")
    assert x[1, -4] == pytest.approx(-0.3670057, abs=1e-7)
    # At release only the tip's load of 3 EI is gone, and the clamp bears it still, but for the consistent mass.
    inertia = M[:2, 2:] @ np.linalg.solve(M[2:, 2:], 525 * np.eye(20)[-2])
    assert x[0, -2:] == pytest.approx(525 + inertia)


def test_a_fine_mesh_keeps_its_slowest_mode():
    n = 150
    K = 2.0**16 * tridiagonal(n) @ tridiagonal(n)  # a hinged beam by differences, of condition 1e8
    shape = np.sin(np.arange(1, n + 1) * np.pi / (n + 1))
    rate = 2.0**10 * np.sin(np.pi / (2 * n + 2)) ** 2
    t = np.array([1, 1e4])
    x = vibration.response(1, 0, K, shape, 0, t, damping="any")
    np.testing.assert_allclose(x, np.outer(np.cos(rate * t), shape), rtol=0, atol=1e-9)


def bar_roots(count):
    """Of the free bar with D = 3M + K."""
    halves = np.sin(np.arange(count + 1) * np.pi / (2 * count)) ** 2
    squares = 12 * count**2 * halves / (3 - 2 * halves)
    fast = -(3 + squares + np.sqrt((3 + squares) ** 2 - 4 * squares)) / 2
    return np.r_[fast, squares / fast]


@pytest.mark.parametrize(("dtype", "accuracy"), [("float64", 1e-10), ("float32", 1e-3)])
def test_a_free_bar_is_overdamped_with_one_zero_root(lib, dtype, accuracy):
    M, K = bar(35)
    system = [N.astype(dtype) for N in (M, 3 * M + K, K)]
    assert lib.call(vibration.is_overdamped, *system) is True
    values = lib.call(vibration.modes, *system).eigenvalues
    assert values.dtype == dtype
    assert forward_error(values, bar_roots(35)) < accuracy


def test_the_fastest_modes_of_a_fine_mesh_keep_the_promise():
    M, K = bar(220)
    modes = vibration.modes(M, 3 * M + K, K)
    assert backward_error((M, 3 * M + K, K), *modes) < 8 * 223 * EPS
    assert forward_error(modes.eigenvalues, bar_roots(220)) < 1e-9


def test_a_free_body_in_wild_row_units_is_overdamped():
    M, K = bar(12)
    rows = 2.0 ** np.random.default_rng(0).integers(-30, 31, (13, 1))
    assert forward_error(vibration.modes(rows * M, rows * (3 * M + K), rows * K).eigenvalues, bar_roots(12)) < 1e-10


def test_a_free_bar_comes_to_rest_and_stays_there():
    M, K = bar(35)
    x = vibration.response(M, 3 * M + K, K, np.linspace(0, 1, 36), 3, [1e2, 1e12])
    np.testing.assert_allclose(x, 0.5 + 3 / 3, rtol=1e-10)


@pytest.mark.parametrize("viscosity", [0, 1e-5])
def test_a_free_beam_flies_and_turns_without_drift(viscosity):
    M, K = beam(10)
    velocity = np.c_[2 + np.linspace(0, 1, 11), np.ones(11)].ravel()
    t = np.array([1, 1e4])
    x = vibration.response(M, viscosity * K, K, 0, velocity, t, damping="any")
    np.testing.assert_allclose(x, np.outer(t, velocity), rtol=1e-8)


def test_a_stiff_link_is_not_taken_for_a_rigid_body():
    K = 2.0**40 * np.array([[1, -1], [-1, 1]]) + np.eye(2)
    x = vibration.response(1, 0, K, 1, 0, [3.0, 30], damping="any")
    np.testing.assert_allclose(x, np.outer(np.cos([3, 30]), [1, 1]), rtol=1e-10)


def test_unconnected_parts_are_each_accurate_whatever_their_amplitudes():
    t = np.array([0.5, 3])
    K = [[2, 0, -1], [0, 1, 0], [-1, 0, 2]]
    x = vibration.response(1, [0, 2, 0], K, [1e20, 1e-20, 1e20], 0, t, damping="any")
    np.testing.assert_allclose(x, np.c_[1e20 * np.cos(t), 1e-20 * (1 + t) * np.exp(-t), 1e20 * np.cos(t)], rtol=1e-12)


def test_critical_damping_loses_no_digits():
    t = np.array([-3, 0.5, 30])
    x = vibration.response(1, 2, 1, 1, 0, t, damping="any")
    np.testing.assert_allclose(x[:, 0], (1 + t) * np.exp(-t), atol=1e-13)


@pytest.mark.parametrize(("excess", "expected"), [(2.0**-40, True), (0, False), (-(2.0**-40), False)])
def test_overdamping_is_decided_close_to_the_critical_case(excess, expected):
    P = np.array([[1, 1, 0], [0, 1, 1], [1, 0, 1]])
    system = (P.T * d @ P for d in ([1, 1, 1], [2 + excess, 5, 9], [1, 2, 3]))
    assert vibration.is_overdamped(*system) is expected


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((1, 0, -1, 1, -1, 40), "relative error"),  # exp(−t), but for a rounding that grows as exp(t)
        ((1, 0, 1, 1, 0, 1e15), "relative error"),
        ((1, 0, -1, 1, 0, 4000), "not finite"),
        ((np.float32(1), 0, -1, 1, 0, 100), "overflows float32"),
    ],
)
def test_a_response_that_the_data_do_not_determine_is_refused(arguments, words):
    with pytest.raises(SolveError, match=f"INACCURATE .*{words}"):
        vibration.response(*arguments, damping="any")


@pytest.mark.parametrize(
    ("rates", "weights", "is_right"),
    [
        ([1j, 1000j], [1, 1], True),
        ([1j, 1000j], [1, 0], False),
        ([1j, 1000j], [1 + 1e-6, 1], False),
        ([1j, 1000.000001j], [1, 1], False),
        ([1j - 1e-6, 1000j], [1, 1], False),
        ([1j, 1000j + 60], [1, 1], False),  # so large that any error would look small beside it
    ],
)
def test_the_check_takes_only_the_true_motion(rates, weights, is_right):
    system = Quadratic(np.eye(2), np.zeros((2, 2)), np.diag([1, 1e6]))
    start = motion.Start(system, np.ones(2), np.zeros(2), np.array([-1j, 1j, -1000j, 1000j]), 0, np.ones(2))
    claim = Motion(np.array(rates), np.eye(2), np.array(weights), np.zeros((2, 0)), np.zeros((0, 0)), np.zeros(0), 0)
    assert motion.judge_motion(start, claim, claim, np.array([2.0]), EPS).is_accepted == is_right


@pytest.mark.parametrize("damping", ["over", "any"])
@pytest.mark.parametrize("D", [[[5, 1], [1, 5]], [[5, 1], [0, 6]]])
def test_nothing_is_returned_without_the_check(monkeypatch, damping, D):
    monkeypatch.setattr(motion, "PROMISE", -1)  # which no error keeps
    with monkeypatch.context() as patch:
        patch.setattr("qme_xp.vibration._check_modes._RESERVE", np.inf)
        with pytest.raises(SolveError, match=r"INACCURATE.*response"):
            vibration.response(1, D, 1, 1, 0, 1, damping=damping)
    monkeypatch.setattr(eigenpairs, "MOST_ROUNDINGS", -1)
    with pytest.raises(SolveError, match=r"INACCURATE.*modes"):
        vibration.modes(1, D, 1, damping=damping)


@pytest.mark.parametrize("seed", [*campaign.VIBRATION.seeds[:20], 1476])  # a free body in uneven units
def test_a_slice_of_the_campaign(seed):
    results = [*campaign.run(seed), *campaign.run_frequencies(seed)]
    assert {result.finding.outcome for result in results} == {Outcome.RIGHT}


def test_a_mass_of_the_size_of_rounding_does_not_move_the_start():
    """The turn leaves such a mass where there was none, and its modes are too fast to be kept."""
    K = 2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1)
    M = np.diag([1.0, 0, 1, 1, 0, 1])
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6))).Q
    turned = [Q.T @ N @ Q for N in (M, 1e-6 * (M + K), K)]
    x = vibration.response(*turned, Q[0], 0, [0.0, 1.0], damping="any")
    np.testing.assert_allclose(x[0], Q[0], atol=1e-15)
    with pytest.raises(SolveError, match="INACCURATE"):
        vibration.response(*turned, Q[0], 0, [1e-14, 1.0], damping="any")
