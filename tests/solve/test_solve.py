"""The forms that `solve` takes and returns, and its options."""

import pickle

import numpy as np
import pytest
import scipy.sparse

import qme_xp
from qme_xp import SolveError, Status, examples
from qme_xp._solvent.methods import METHODS

from ..reference import EPS, by_mpmath, error, m_matrix_problem, nres, planted, qz, stack


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
def test_each_dtype_reaches_its_own_accuracy(lib, dtype):
    problem, X = planted(dtype=dtype)
    solution = lib.solve(*problem)
    assert solution.X.dtype == dtype
    assert solution.residual.dtype == np.finfo(dtype).dtype
    assert error(solution.X, X) < 50 * np.finfo(dtype).eps


def test_results_stay_in_the_library_and_on_the_device(lib):
    arrays = [lib.put(M) for M in stack(m_matrix_problem(seed=seed) for seed in range(12))]
    for field in qme_xp.solve(*arrays, dual=True)[:6]:
        assert type(field) is type(arrays[0])
        assert field.device == arrays[0].device


@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_a_general_A(eager, method):
    _, B, C = m_matrix_problem()
    A = np.eye(4) + 0.05 * np.arange(16).reshape(4, 4) / 16
    solution = eager.solve(A, B, C, method=method, dual=True)
    assert error(solution.X, qz(A, B, C)) < 1e-13
    assert error(solution.Y, qz(C, B, A)) < 1e-13


def test_scalars_and_diagonals_are_the_matrices_they_stand_for(lib):
    a, B = np.array([1.0, 0.5, 0.25, 0.0]), m_matrix_problem()[1]
    assert error(lib.solve(a, B, 0.5).X, qz(np.diag(a), B, 0.5 * np.eye(4))) < 1e-14
    assert error(lib.solve(B, 20, B.T).X, qz(B, 20 * np.eye(4), B.T)) < 1e-14


def test_three_scalars_make_a_one_by_one_problem():
    np.testing.assert_array_equal(qme_xp.solve(1, -2.5, 1).X, np.array([[0.5]]), strict=True)


def test_batch_dimensions_broadcast(lib):
    A, B, C = m_matrix_problem()
    As, Bs = np.stack([A, A / 2])[:, None], np.stack([B, 2 * B, 3 * B])
    solution = lib.solve(As, Bs, C)
    assert solution.status.shape == solution.iterations.shape == solution.residual.shape == (2, 3)
    for i, j in np.ndindex(2, 3):
        assert error(solution.X[i, j], qz(As[i, 0], Bs[j], C)) < 1e-14


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        np.matrix,
        scipy.sparse.csr_array,
        scipy.sparse.coo_matrix,
        np.asfortranarray,
        lambda M: M.astype(">f8"),
    ],
)
def test_host_forms_are_taken_as_arrays(form):
    X = qme_xp.solve(1, form(examples.example2(5)[1].astype(int)), 1).X
    assert type(X) is np.ndarray
    assert error(X, examples.example2_solvent(5)) < 4 * EPS


@pytest.mark.parametrize(
    ("A", "B", "expected"),
    [
        (1.0, "float32", "float32"),
        (1j, "float32", "complex64"),
        (np.ones(2), "float32", "float64"),
        (1, "int64", "float64"),
    ],
)
def test_dtypes_promote(eager, A, B, expected):
    assert eager.solve(A, 5 * np.eye(2, dtype=B), 1).X.dtype == expected


def test_the_residual_is_the_papers(eager):
    problem, _ = planted()
    solution = eager.solve(*problem, tol=1e-3)
    assert 1e-12 < solution.residual < 1e-3
    assert solution.residual == pytest.approx(nres(*problem, solution.X))


def test_each_member_stops_at_its_own_first_iterate_below_tol(lib):
    problems = [m_matrix_problem(margin=margin) for margin in (10, 1e-3)]
    solution = lib.solve(*stack(problems), tol=1e-6, history=True)
    assert solution.iterations[0] < solution.iterations[1] == solution.history.shape[-1]
    for problem, X, steps, history in zip(problems, solution.X, solution.iterations, solution.history, strict=True):
        assert history[steps - 1] < 1e-6 <= history[: steps - 1].min()
        assert np.isnan(history[steps:]).all()
        assert nres(*problem, X) == pytest.approx(history[steps - 1], abs=4 * EPS)


def test_the_callback_sees_every_iterate_in_the_callers_units(eager):
    (A, B, C), seen = planted()[0], []
    problem = A * 1e-6, B, C * 1e6
    solution = eager.solve(*problem, history=True, callback=lambda step: seen.append((step.iteration, step.X)))
    assert [number for number, _ in seen] == list(range(1, solution.iterations + 1))
    np.testing.assert_allclose([nres(*problem, eager.get(X)) for _, X in seen], solution.history, atol=4 * EPS)


def test_the_callback_sees_the_iterates_that_led_to_X_when_B_turns_out_indefinite(eager):
    B = np.stack([5 * np.eye(40)] * 2)
    B[1, 0, 1] = B[1, 1, 0] = 9
    seen = []
    solution = eager.solve(1, B, 1, callback=lambda step: seen.append(eager.get(step.X)))
    assert len(seen) == solution.iterations.max()
    assert np.isfinite(seen).all()
    assert error(seen[-1], solution.X) < 1e-14


@pytest.mark.parametrize("method", ["auto", "da", "newton", "bl1"])
def test_the_cap_is_a_failure(eager, method):
    problem = examples.example2(20)
    with pytest.raises(SolveError, match="max_iter") as caught:
        eager.solve(*problem, method=method, max_iter=2)
    assert isinstance(caught.value, np.linalg.LinAlgError)
    solution = eager.solve(*problem, method=method, max_iter=2, throw=False)
    assert (solution.status, solution.iterations, solution.success) == (Status.MAX_ITER, 2, False)
    assert 0 < error(solution.X, examples.example2_solvent(20)) < 0.5


@pytest.mark.parametrize("method", ["da", "newton", "bl1"])
def test_a_good_guess_saves_steps(lib, method):
    problem = m_matrix_problem(margin=0.05)
    X = by_mpmath(*problem)
    solution = lib.solve(*problem, method=method, x0=X * (1 - 1e-7), tol=1e-11)
    assert error(solution.X, X) < 1e-9
    assert solution.iterations < qme_xp.solve(*problem, method=method, tol=1e-11).iterations


def test_a_solution_is_immutable_and_prints_briefly():
    solution = qme_xp.solve(*examples.example1(30))
    with pytest.raises(AttributeError):
        solution.X = None
    assert repr(solution).startswith("Solution(CONVERGED, X: (30, 30) float64, iterations=4, residual=")
    assert "1 CONVERGED, 1 NO_GAP" in repr(qme_xp.solve(1, [[[3]], [[0.5]]], 1, throw=False))


def test_an_error_survives_pickling():
    with pytest.raises(SolveError) as caught:
        qme_xp.solve(1, 0.5, 1)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (str(copy), copy.solution.status) == (str(caught.value), Status.NO_GAP)
