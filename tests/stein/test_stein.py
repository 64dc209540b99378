"""`solve_stein`, against closed forms and exact rational arithmetic."""

import numpy as np
import pytest
import scipy.linalg

import qme_xp
from qme_xp import SolveError, Status, solve_stein

from ..libraries import library
from ..reference import EPS, error, radius
from .oracles import by_kronecker, hadamard_case

BOUND = 4 * EPS**0.5


def draw(m, n, dtype=float, seed=0):
    rng = np.random.default_rng(seed)
    P, R, Q = (rng.standard_normal(shape) for shape in ((m, m), (m, n), (n, n)))
    if np.dtype(dtype).kind == "c":
        P, R, Q = (M + 1j * rng.standard_normal(M.shape) for M in (P, R, Q))
    return [M.astype(dtype) for M in (3 * P / radius(P), R, 0.3 * Q / radius(Q))]


@pytest.mark.parametrize("dtype", ["float64", "complex128", "float32"])
def test_a_rectangular_equation_in_which_P_alone_is_unstable(lib, dtype):
    problem = draw(3, 5, dtype)
    solution = lib.call(solve_stein, *problem)
    assert solution.X.dtype == dtype
    assert error(solution.X, by_kronecker(*problem)) < 100 * np.finfo(dtype).eps


@pytest.mark.parametrize("n", [1, 20, 130])
def test_Q_defaults_to_the_adjoint_as_in_scipy(n):
    P, R, _ = draw(n, n, complex)
    assert error(solve_stein(0.33 * P, R).X, scipy.linalg.solve_discrete_lyapunov(0.33 * P, R)) < 1e-11


def test_scalars_diagonals_and_batches(eager):
    rates = np.array([0.5, -0.25, 0.0])
    np.testing.assert_allclose(eager.call(solve_stein, rates, 2).X, np.diag(2 / (1 - rates**2)), atol=1e-15)
    X = eager.call(solve_stein, rates[:, None, None, None] * np.eye(2), np.ones((4, 2, 1)), 0.5).X
    np.testing.assert_allclose(X, np.broadcast_to(1 / (1 - rates[:, None, None, None] / 2), (3, 4, 2, 1)))


def test_a_failed_member_is_named_and_is_nan_in_both_parts(lib):
    P = np.array([0.5j, 1j, 2, np.nan])[:, None, None]
    solution = lib.call(solve_stein, P, 3, throw=False)
    assert solution.status.tolist() == [Status.CONVERGED, Status.UNSTABLE, Status.UNSTABLE, Status.NONFINITE_INPUT]
    assert solution.X[0] == pytest.approx(4)
    assert np.isnan(solution.X[1:].real).all() and np.isnan(solution.X[1:].imag).all()


def test_the_error_gives_the_radii():
    with pytest.raises(SolveError, match=r"UNSTABLE \(ρ\(P\) = 400 and ρ\(Q\) = 0.0025\).*unstable"):
        solve_stein(400, 1, 0.0025)


@pytest.mark.parametrize("seed", range(5))
def test_a_rotation_is_unstable_however_it_was_rounded(seed):
    P = np.linalg.qr(np.random.default_rng(seed).standard_normal((6, 6)))[0]
    assert solve_stein(P, 1, throw=False).status == Status.UNSTABLE


def test_powers_that_grow_before_they_decay_cost_no_digits(lib):
    X = hadamard_case()
    problem = -np.eye(4), np.arange(16.0).reshape(4, 4), X
    assert error(lib.call(solve_stein, *problem).X, by_kronecker(*problem)) < 1e-10


def test_the_same_under_jit(jax):
    problem = -np.eye(4), np.arange(16.0).reshape(4, 4), hadamard_case()
    assert error(jax.jit(solve_stein)(*problem).X, by_kronecker(*problem)) < 1e-10


@pytest.mark.parametrize("order", [2, 4, 6])
def test_an_autoregression_with_a_multiple_root(order):
    P = scipy.linalg.companion(np.poly([0.9375] * order))
    R = np.diag(np.eye(order)[0])
    assert error(solve_stein(P, R).X, by_kronecker(P, R, P.T)) < BOUND


@pytest.mark.parametrize("size", [1e-250, 1e250])
def test_wild_units(size):
    P, R, Q = draw(4, 4)
    units = 2.0 ** np.array([-40, 0, 13, 40])[:, None]
    X = solve_stein(size * units * P / units.T, size**0.9 * units * R, Q / size).X
    assert error(X / units / size**0.9, by_kronecker(P, R, Q)) < 1e-12


def test_wild_units_in_traced_code(jax):
    M = np.array([[0.5, 0.4], [0.4, 0.5]])
    d = 10.0 ** np.array([[12, -12], [-15, 9], [0, 0]])[..., None]
    X = jax.jit(solve_stein)((d * M / d.mT).astype("float32"), (d**2 * np.eye(2)).astype("float32")).X
    assert np.abs(X / (d * d.mT) - np.linalg.inv(np.eye(2) - M @ M)).max() < 1e-5


def test_bad_shapes_are_named():
    with pytest.raises(ValueError, match="R must be square unless Q"):
        solve_stein(np.eye(2), np.ones((2, 3)))
    with pytest.raises(ValueError, match="Q has order 2, but R has 3 columns"):
        solve_stein(np.eye(2), np.ones((2, 3)), np.eye(2))
    with pytest.raises(ValueError, match="do not broadcast"):
        solve_stein(np.zeros((3, 2, 2)), np.ones((4, 2, 2)))


def test_derivatives_under_jax(jax):
    def variance(p):  # 1 / (1 − p²)
        return solve_stein(p, 1).X[0, 0]

    assert jax.jit(jax.grad(variance))(0.5) == pytest.approx(16 / 9, rel=1e-13)
    assert jax.jit(jax.hessian(variance))(0.5) == pytest.approx(224 / 27, rel=1e-13)
    assert np.isnan(jax.jit(jax.grad(variance))(1.5))

    def masked(p):
        solution = solve_stein(p * np.array([1.0, 3.0])[:, None, None], 1)
        return jax.numpy.where(solution.success, solution.X[:, 0, 0], 0).sum()

    assert jax.jit(jax.grad(masked))(0.5) == pytest.approx(16 / 9, rel=1e-13)


@pytest.mark.parametrize("count", [2, 3])
def test_derivatives_under_torch(count):
    lib = library("torch")
    gradcheck = pytest.importorskip("torch.autograd")
    P, R, Q = draw(2, 2, complex)
    leaves = [lib.put(M).requires_grad_() for M in (P / 4, R, Q)[:count]]
    assert gradcheck.gradcheck(lambda *arrays: solve_stein(*arrays).X, leaves, fast_mode=True, check_forward_ad=True)
    assert gradcheck.gradgradcheck(lambda *arrays: solve_stein(*arrays).X, leaves, fast_mode=True)


@pytest.mark.parametrize(
    ("dtype", "decades"), [("float32", 6), ("float32", 12), ("float32", 15), ("float64", 90), ("float64", 140)]
)
def test_units_whose_spread_would_underflow(eager, dtype, decades):
    M = np.array([[0.5, 0.4], [0.4, 0.5]])
    d = 10.0 ** np.array([decades, -decades])
    P = (M * (d[:, None] / d)).astype(dtype)
    promise = 4 * np.finfo(dtype).eps ** 0.5

    X = eager.call(qme_xp.solve_stein, P, np.diag(d**2).astype(dtype)).X
    assert np.abs(X / np.outer(d, d) - np.linalg.inv(np.eye(2) - M @ M)).max() < promise

    # Q has another size than P, and only the tiny unknown is driven.
    R = np.diag([0, d[1]]).astype(dtype)
    X = eager.call(qme_xp.solve_stein, P, R, np.eye(2, dtype=dtype)).X
    assert np.abs(X[:, 1] / d - np.linalg.inv(np.eye(2) - M)[:, 1]).max() < 10 * promise
