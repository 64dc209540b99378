import numpy as np
import pytest
import scipy.sparse

import qme_xp
from qme_xp import SolveError, Status, examples

from ..libraries import library
from ..reference import error, planted, stack

I2 = np.eye(2)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        ((I2, np.eye(3), I2), r"B has shape \(3, 3\) and A has shape \(2, 2\)"),
        ((I2, I2, np.ones(3)), r"C has shape \(3,\)"),
        ((np.ones((2, 3)), I2, I2), "A must be square"),
        ((1, np.ones((2, 1)), 1), "B must be square"),
        ((1, np.ones((0, 0)), 1), "B is empty"),
        ((1, 4, np.ones((0, 2, 2))), "C is empty"),
        ((np.ones((2, 2, 2)), np.ones((3, 2, 2)), 1), "batch shape of B"),
    ],
)
def test_wrong_shapes_name_the_argument(lib, problem, words):
    with pytest.raises(ValueError, match=words):
        lib.solve(*problem)


@pytest.mark.parametrize("B", ["4", [["4"]], np.array([[4]], object), None, {}, np.ones((2, 2), np.float16)])
def test_wrong_types_name_the_argument(B):
    with pytest.raises(TypeError, match="B must hold"):
        qme_xp.solve(1, B, 1)


@pytest.mark.parametrize("B", [[[4, 1], [1]], np.ma.masked_equal(4 * I2, 0)])
def test_incomplete_matrices_name_the_argument(B):
    with pytest.raises(ValueError, match=r"^B "):
        qme_xp.solve(1, B, 1)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("method", "schur"),
        ("method", None),
        ("assume", "symmetric"),
        ("precision", "double"),
        ("tol", -1),
        ("tol", np.nan),
        ("tol", "small"),
        ("max_iter", 0),
        ("max_iter", 2.5),
        ("dual", "yes"),
        ("history", None),
        ("throw", 2),
        ("callback", 1),
        ("mesh", (2, 2)),
    ],
)
def test_wrong_options_name_the_argument(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        qme_xp.solve(1, 4, 1, **{name: value})


@pytest.mark.parametrize("names", [("strict", "numpy"), ("strict", "jax"), ("jax", "cupy-double")])
def test_libraries_do_not_mix(names):
    A, B = (library(name).put(4 * I2) for name in names)
    with pytest.raises(TypeError, match=r"A comes from .* and B from"):
        qme_xp.solve(A, B, 1)


@pytest.mark.parametrize("name", ["jax", "cupy-double", "cupy"])
def test_numpy_may_accompany_jax_and_cupy(name):
    lib, ((A, B, C), X) = library(name), planted()
    solution = qme_xp.solve(A, lib.put(B), C)
    assert type(solution.X) is type(lib.put(B))
    assert error(lib.get(solution.X), X) < 1e-14


def test_devices_do_not_mix():
    strict = pytest.importorskip("array_api_strict")
    with pytest.raises(ValueError, match=r"A is on device .* and B on"):
        qme_xp.solve(strict.eye(2), library("strict").put(4 * I2), 1)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("i", range(3))
def test_nan_and_inf_name_the_coefficient(lib, i, value):
    problem, _ = planted()
    problem[i][1, 2] = value
    with pytest.raises(SolveError, match=f"{'ABC'[i]} is not finite") as caught:
        lib.solve(*problem)
    assert lib.get(caught.value.solution.status) == Status.NONFINITE_INPUT


def test_a_guess_that_is_not_finite_is_named():
    with pytest.raises(SolveError, match="x0 is not finite"):
        qme_xp.solve(1, 4, 1, method="da", x0=np.nan)


def test_bad_members_leave_the_others_alone(lib):
    (good, X), identity = planted(), np.eye(4)
    members = [
        good,
        (identity, identity * np.nan, identity),
        (identity, identity / 2, identity),
        (0 * identity, 0 * identity, identity),
        good,
    ]
    with pytest.raises(SolveError, match=r"NO_GAP in 1 of 5 batch members \(at 2\)") as caught:
        lib.solve(*stack(members))
    solution = lib.get(caught.value.solution)
    assert solution.status.tolist() == [0, Status.NONFINITE_INPUT, Status.NO_GAP, Status.BREAKDOWN, 0]
    assert max(error(solution.X[0], X), error(solution.X[4], X)) < 1e-14


@pytest.mark.parametrize("family", [examples.example1, examples.example2, examples.stochastic])
@pytest.mark.parametrize("order", "CF")
def test_writable_inputs_are_not_written_to(family, order):
    """LAPACK would overwrite a read-only array too, so this compares the values."""
    problem = [np.array(M, order=order) for M in family(300)]
    qme_xp.solve(*problem, dual=True)
    assert all(np.array_equal(M, fresh) for M, fresh in zip(problem, family(300), strict=True))


@pytest.mark.parametrize("B", [scipy.sparse.eye_array(10**6), np.ones(10**6)])
def test_a_problem_beyond_memory_is_refused_before_any_work(B):
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB.*solve_banded"):
        qme_xp.solve(1, B, 1)
