"""What large solves cost in flops and in memory. The bench has the same counts at the sizes that users bring."""

from fractions import Fraction

import numpy as np
import pytest

import qme_xp
from qme_backends import backend_of
from qme_xp import Status, examples
from qme_xp._linalg import FULL_GAIN, slicing
from qme_xp._solvent.problem import equation
from qme_xp._solvent.residual import Narrowing, exact_residual

from ..batch.peaks import FAMILIES, peak_elements, with_free
from ..campaign.strategies import logged_messages
from ..flops import count_flops
from ..reference import EPS, error, factored, gaussian, large_problem, planted, stack

N = 300


def cost(problem, price, **options):
    """X, and single + price × double flops over n³."""
    found = []
    flops = count_flops(lambda: found.append(qme_xp.solve(*problem, **options).X))
    return found[0], (flops["float32"] + price * flops["float64"]) / len(found[0]) ** 3


@pytest.mark.parametrize(("kind", "dtype"), [("dense", "float64"), ("dense", "float32"), ("narrow", "float64")])
def test_the_bound_accepts_a_well_conditioned_problem(kind, dtype):
    problem, X = large_problem(kind, N)
    with logged_messages() as messages:
        solution = qme_xp.solve(*(M.astype(dtype) for M in problem))
    assert not any("refinement" in message for message in messages)
    assert error(solution.X, X) < 1e4 * np.finfo(dtype).eps


def test_the_bound_sees_one_root_among_many_that_is_on_the_wrong_side(eager):
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.standard_normal((150, 150))).Q
    X, P = (turn * np.r_[first, rng.uniform(0.3, 0.5, 149)] @ turn.T for first in (1.05, 1.0))
    solution = eager.solve(*factored(np.eye(150), P, X), method="newton", x0=X, throw=False)
    assert solution.status == Status.NOT_MINIMAL


@pytest.mark.parametrize(("kind", "most"), [("dense", 650), ("Hermitian", 550), ("narrow", 1400)])
def test_mixed_precision_needs_no_product_in_double(kind, most):
    problem, X = large_problem(kind, N)
    found, flops = cost(problem, 64, precision="mixed")
    assert flops < most
    assert cost(problem, 1, precision="mixed")[1] > flops - 64
    assert error(found, X) < 32 * EPS


def test_mixed_precision_goes_on_from_a_start_with_few_digits():
    rng = np.random.default_rng(1)
    W, P, X = 2 * np.eye(260) + gaussian(260, 1, rng), gaussian(260, 0.98, rng), gaussian(260, 0.98, rng)
    found, flops = cost(factored(W, P, X), 64, precision="mixed")
    assert flops < 1400
    assert error(found, X) < 1e-13


def few_columns(n):
    rng = np.random.default_rng(0)
    P, X = (gaussian(n, 0.9, rng) * (np.arange(n) < n // 10) for _ in range(2))
    return factored(2 * np.eye(n) + gaussian(n, 1, rng), P, X)


def nearly_critical(n):
    A, B, C = examples.example2(n)
    return A, B - 4 * np.sin(np.pi / (2 * n + 2)) ** 2 * (1 - 1e-7) * A, C


@pytest.mark.parametrize(
    "family",
    [examples.example1, examples.example2, few_columns, lambda n: [M.T for M in few_columns(n)], nearly_critical],
)
def test_mixed_precision_is_never_much_costlier(family):
    (X, standard), (Y, mixed) = (cost(family(400), 64, precision=precision) for precision in ("standard", "mixed"))
    assert mixed <= 1.05 * standard
    assert error(Y, X) < 1e-9


@pytest.mark.parametrize("precision", ["standard", "mixed"])
def test_a_good_guess_is_cheaper_than_a_solve(precision):
    problem, X = large_problem("dense", N)
    guess = X * (1 + 1e-9 * np.random.default_rng(0).standard_normal(X.shape))
    found, flops = cost(problem, 2, x0=guess, precision=precision)
    assert flops < (100 if precision == "standard" else cost(problem, 2, precision=precision)[1])
    assert error(found, X) < 32 * EPS


def test_a_poor_guess_or_another_solvent_costs_little_more():
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.standard_normal((N, N))).Q
    inner, outer = rng.uniform([0.1, 1.2], [0.9, 3], (N, 2)).T
    X, P, other = (turn * d @ turn.T for d in (inner, 1 / outer, np.r_[outer[0], inner[1:]]))
    problem = factored(2 * np.eye(N) + gaussian(N, 1, rng), P, X)
    for guess in (0, np.nan, 1.01 * X, other):
        found, flops = cost(problem, 2, x0=guess)
        assert flops < 1.1 * cost(problem, 2)[1]
        assert error(found, X) < 1e-13


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_each_member_starts_from_its_own_guess(lib, dtype):
    problems, solvents = zip(*(planted(seed=seed, dtype=dtype) for seed in range(2)), strict=True)
    guesses = np.stack([solvents[0], 2 * solvents[1]]).astype(dtype)
    solution = lib.solve(*stack(problems), x0=guesses)
    assert error(solution.X, np.stack(solvents)) < 100 * np.finfo(dtype).eps
    assert (solution.iterations > 0).tolist() == [False, True]


@pytest.mark.parametrize("precision", ["standard", "mixed", "extra"])
def test_a_refined_solve_stays_within_fourteen_matrices(precision):
    assert peak_elements(FAMILIES["wild units"](N), precision=precision) < 14


def test_a_fallback_that_cannot_fit_leaves_the_best_X_and_a_status():
    problem = FAMILIES["no gap"](N)
    with with_free(17 * problem[1].nbytes):
        solution = qme_xp.solve(*problem, throw=False)
    assert solution.status == Status.NO_GAP
    assert solution.X.shape == (N, N)


@pytest.mark.parametrize("shape_of_A", [(2, 5, 5), (2, 5, 1)], ids=["dense", "diagonal"])
def test_a_compiled_residual_that_adds_its_terms_in_turn_is_exact(jax, monkeypatch, shape_of_A):
    monkeypatch.setattr("qme_xp._crossovers.TERMS_IN_TURN_MIN_ORDER", 1)
    rng = np.random.default_rng(0)
    A, B, X = rng.standard_normal(shape_of_A), *rng.standard_normal((2, 2, 5, 5))
    full_A = A * np.eye(5) if A.shape[-1] == 1 else A
    C = -(full_A @ X + B) @ X
    be = backend_of(jax.numpy.zeros(1))

    def residual(A, B, C, X):
        return exact_residual(be, equation(be, A, B, C), X, slicing(be, X, FULL_GAIN), Narrowing()).R

    a, b, c, x = map(np.vectorize(Fraction), (full_A, B, C, X))
    assert np.abs(jax.jit(residual)(A, B, C, X) - ((a @ x + b) @ x + c).astype(float)).max() < 1e-25
