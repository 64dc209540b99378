"""Numbers that a device takes for zero give the right answer or a refusal that names them."""

import numpy as np
import pytest

import qme_xp
from qme_xp import SolveError, Status, examples

from ..libraries import library
from ..reference import error, planted

SINGLE = np.float32
PROMISE = 4 * np.finfo(SINGLE).eps ** 0.5
(A, B, C), X = planted(6)
FIRST_IS_TINY = np.r_[2.0**-125, np.ones(5)]

PROBLEMS = {
    "scalars": (([[1e-38]], [[2.5e-38]], [[1e-38]]), [[-0.5]]),
    "diagonals": (([1e-38], [2.5e-38], [1e-38]), [[-0.5]]),
    "dense": ((1e-37 * A, 1e-37 * B, 1e-37 * C), X),
    "one row": ([FIRST_IS_TINY[:, None] * M for M in (A, B, C)], X),
    "C alone": (([[1.0]], [[1.0]], [[2.0**-130]]), [[-(2.0**-130)]]),
    "X alone": (([[1.0]], [[2.0**30]], [[2.0**-100]]), [[-(2.0**-130)]]),
}


@pytest.fixture(params=["jax", "cupy-double", "cupy"])
def flushing(request):
    return library(request.param)


@pytest.mark.parametrize("name", PROBLEMS)
def test_tiny_input_is_solved_or_refused_by_name(lib, name):
    problem, expected = PROBLEMS[name]
    try:
        solution = lib.solve(*(np.array(M, SINGLE) for M in problem))
    except SolveError as refusal:
        assert "subnormal" in str(refusal)
    else:
        assert error(solution.X.astype(float), np.array(expected)) < PROMISE


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_subnormals_beside_large_entries_are_harmless(flushing, dtype):
    problem = [(M + 1e-40 * (M == 0)).astype(dtype) for M in examples.example2(6)]
    assert error(flushing.solve(*problem).X, examples.example2_solvent(6)) < PROMISE


def test_a_tiny_member_fails_alone(flushing):
    scale = np.array([1, 1e-38], SINGLE)[:, None, None]
    solution = flushing.solve(scale, SINGLE(2.5) * scale, scale, throw=False)
    assert solution.status.tolist() == [Status.CONVERGED, Status.NONFINITE_INPUT]
    assert solution.X[0] == pytest.approx(-0.5)


def test_subnormals_are_seen_before_a_cast_flushes_them(flushing):
    with pytest.raises(SolveError, match="C is too small"):
        flushing.solve(np.array([[1e-38]]), np.array([[2.5e-38]]), np.array([[1e-38]], SINGLE))


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (qme_xp.solve_stein, (0.5, 1e-39)),
        (qme_xp.assess, (1e-38, 2.5e-38, 1e-38, 0)),
        (qme_xp.certify, (1e-38, 2.5e-38, 1e-38)),
        (qme_xp.dsge.solve, (1e-38, 2.5e-38, 1e-38)),
        (qme_xp.dsge.solve, (1, 2.5, 1, 1e-39)),
        (qme_xp.qbd.solve, (2e-38, -3e-38, 1e-38)),
        (qme_xp.vibration.modes, (1e-38, 2.5e-38, 1e-38)),
        (lambda H0, H1: qme_xp.leads.solve(H0, H1, 0), (2e-38, 1e-38)),
        (lambda H1, energy: qme_xp.leads.solve(0, H1, energy[0], eta=2e-38), (2e-38, 1e-38)),
    ],
)
def test_every_function_refuses_what_the_device_cannot_read(flushing, function, arguments):
    with pytest.raises((SolveError, ValueError), match="subnormal"):
        flushing.call(function, *(np.array([[x]], SINGLE) for x in arguments))


def test_traced_code_refuses_double_precision_subnormals(jax):
    scale = np.array([1, 1e-308])[:, None, None]
    solution = jax.jit(qme_xp.solve)(scale, 2.5 * scale, scale)
    assert solution.success.tolist() == [True, False]
    assert np.isnan(solution.X[1])


@pytest.mark.parametrize(("dtype", "size"), [("float32", 1e25), ("float32", 1e21), ("float64", 1e200)])
def test_a_solvent_below_the_range_of_the_dtype_is_refused(dtype, size):
    with pytest.raises(qme_xp.SolveError, match=f"INACCURATE .*too small for {dtype}"):
        qme_xp.solve(*np.array([1, size, 1 / size], dtype))
