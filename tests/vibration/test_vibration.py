import inspect
import pickle

import numpy as np
import pytest
import scipy.linalg

from qme_xp import examples, vibration

from ..reference import companion, error, m_matrix_problem

N = 6


def systems():
    M, D, K = examples.spring_chain(N)
    free = np.diag([1.0, 2, 2, 2, 2, 1]) - np.eye(N, k=1) - np.eye(N, k=-1)
    _, B, C = m_matrix_problem(N)
    return {
        "diagonal mass": (M, D, K),
        "dense mass": (M + 0.05, D, K),
        "unsupported": (M, D, free),
        "nonsymmetric": (np.eye(N), B, C),
        "nonsymmetric, in milliseconds": (1e6 * np.eye(N), 1e3 * B, C),
    }


def first_order(M, D, K):
    return companion(np.eye(len(M)), np.linalg.solve(M, D), np.linalg.solve(M, K))[0]


@pytest.mark.parametrize("name", systems())
def test_modes_are_those_of_the_companion_pencil(lib, name):
    M, D, K = systems()[name]
    values, vectors = lib.call(vibration.modes, M, D, K)
    expected = scipy.linalg.eigvals(first_order(M, D, K))
    assert vectors.shape == (N, 2 * N)
    assert np.isrealobj(values) == (not name.startswith("nonsymmetric"))
    assert np.all(np.diff(values.real) >= 0)
    assert np.abs(values[:, None] - expected).min(axis=0).max() < 1e-12 * np.abs(expected).max()
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=0), 1)
    assert np.abs(M @ vectors * values**2 + D @ vectors * values + K @ vectors).max() < 1e-11


def by_expm(M, D, K, x0, v0, times):
    return np.stack([(scipy.linalg.expm(first_order(M, D, K) * t) @ np.r_[x0, v0])[: len(M)] for t in times])


@pytest.mark.parametrize("name", ["dense mass", "unsupported", "nonsymmetric"])
def test_the_response_is_that_of_the_companion_form(lib, name):
    arguments = *systems()[name], *np.random.default_rng(0).standard_normal((2, N)), [0, 1e-3, 0.4, 7, 60, -0.01]
    assert error(lib.call(vibration.response, *arguments), by_expm(*arguments)) < 1e-12


def test_a_defective_system_loses_no_digits(eager):
    arguments = np.eye(N), 5 * np.eye(N) - 2 * np.eye(N, k=1), np.eye(N), np.ones(N), np.zeros(N), [0.5, 3, 20]
    assert error(eager.call(vibration.response, *arguments), by_expm(*arguments)) < 1e-13


def test_numbers_stand_for_every_mass():
    t = np.linspace(0, 3, 4)
    np.testing.assert_allclose(
        vibration.response(1, 5, 4, [1, 2], 0, t), np.outer(4 * np.exp(-t) - np.exp(-4 * t), [1, 2]) / 3
    )


@pytest.mark.parametrize(
    ("system", "words"),
    [
        ((1, 0.5, 1), "no gap"),
        ((1, 2, 1), "critically damped"),
        ((1, [5, 0.1], [1, 4]), "no gap"),
        ((1, -5, 4), "xᵀDx > 2"),
        ((1, 5, -1), "grows"),
        (([1, 0], 5, 1), "M is singular"),
        ((1, [[3, 1], [1, 30]], [2, 200]), "xᵀDx > 2"),
        ((1, [[5, 2], [-2, 5]], 1), "swings"),
    ],
)
def test_a_system_that_is_not_overdamped_is_told_so(eager, system, words):
    assert eager.call(vibration.is_overdamped, *system) is False
    with pytest.raises(vibration.NotOverdampedError, match=f"not overdamped: .*{words}"):
        eager.call(vibration.modes, *system)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("family", [examples.example1, examples.example2, examples.spring_chain, examples.stochastic])
def test_the_examples_are_overdamped(eager, family, dtype):
    assert eager.call(vibration.is_overdamped, *(M.astype(dtype) for M in family(40))) is True


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((1, np.nan, 1, 0, 0, 1), "D is not finite"),
        ((1, 5, 1j, 0, 0, 1), "K must be real"),
        ((1, np.full((2, 1, 1), 5), 1, np.ones((3, 1)), 0, 1), "do not broadcast"),
        ((1, [5, 5], 1, [1, 2, 3], 0, 1), r"x0 must have shape \(2,\)"),
        ((1, 5, 1, 0, 0, [[1]]), "t must be 1-D"),
        ((1, 5, 1, 0, np.inf, 1), "v0 is not finite"),
    ],
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        vibration.response(*arguments)


def test_the_error_says_what_is_true_and_names_the_option():
    with pytest.raises(vibration.NotOverdampedError, match=r"roots are real.*damping='any'") as caught:
        vibration.modes([1, 1], [3, 30], [2, 200])
    assert "swing" not in str(caught.value)
    assert vibration.modes([1, 1], [3, 30], [2, 200], damping="any").eigenvalues == pytest.approx([-20, -10, -2, -1])


def test_an_underdamped_system(lib):
    M, D, K = examples.spring_chain(N)
    arguments = M, D / 50, K, *np.random.default_rng(0).standard_normal((2, N)), [0, 0.4, 7, -0.1]
    assert error(lib.call(vibration.response, *arguments, damping="any"), by_expm(*arguments)) < 1e-12
    assert lib.call(vibration.modes, 1, 2, 5, damping="any").eigenvalues == pytest.approx([-1 - 2j, -1 + 2j])


def test_a_massless_node_between_two_springs(eager):
    # Two springs of stiffness 2 in series hold a unit mass, so the node moves half as far.
    system, t = ([1, 0], 0, [[2, -2], [-2, 4]]), np.linspace(0, 5, 6)
    assert np.sort(eager.call(vibration.modes, *system, damping="any").eigenvalues.imag) == pytest.approx([-1, 1])
    x = eager.call(vibration.response, *system, [1, 0.5], 0, t, damping="any")
    np.testing.assert_allclose(x, np.outer(np.cos(t), [1, 0.5]), atol=1e-13)


def test_conjugate_pairs_come_in_one_order(lib):
    system = examples.stochastic(4)
    expected = np.sort(np.linalg.eigvals(first_order(*system)))
    assert expected.imag.any()
    for damping in ("over", "any"):
        np.testing.assert_allclose(lib.call(vibration.modes, *system, damping=damping).eigenvalues, expected)


def test_pickles_of_release_0_2_load_and_the_source_is_found():
    modes = pickle.loads(
        b"ccopy_reg\n_reconstructor\np0\n(cqme_xp.vibration\nModes\np1\nc__builtin__\ntuple\np2\n(("
        b"lp3\nF-4.0\naF-1.0\na(lp4\n(lp5\nF1.0\naF1.0\naatp6\ntp7\nRp8\n."
    )
    refusal = pickle.loads(b"cqme_xp.vibration\nNotOverdampedError\np0\n(Vit swings\np1\nNtp2\nRp3\n.")
    assert (type(modes), modes.eigenvalues) == (vibration.Modes, [-4, -1])
    assert (type(refusal), str(refusal)) == (vibration.NotOverdampedError, "it swings")
    assert inspect.getsource(vibration.Modes).startswith("class Modes")
