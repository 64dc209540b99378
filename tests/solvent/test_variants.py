"""Each fast step is chosen when it should be, and has the iterates of the plain one."""

import numpy as np
import pytest

import qme_xp
from qme_backends import HOST
from qme_xp._solvent.driver import set_up
from qme_xp._solvent.methods.base import Control
from qme_xp._solvent.options import Options
from qme_xp._solvent.strategies import plan

from ..campaign.strategies import counting_strategies
from ..flops import count_flops
from ..reference import error, planted, qz, stack

N = 72


def hermitian(rng, dtype):
    G = gaussian(rng, dtype)
    return (G + G.conj().T) / 4


def gaussian(rng, dtype):
    real, imaginary = rng.standard_normal((2, N, N)) / N**0.5
    return (real + 1j * imaginary) / 2 if dtype is complex else real


def structured(kind, dtype, seed=0):
    rng = np.random.default_rng(seed)
    A, B, C = (hermitian(rng, dtype) if kind.startswith("hermitian") else gaussian(rng, dtype) / 2 for _ in range(3))
    if kind == "adjoint":
        B, C = hermitian(rng, dtype), A.conj().T
    if kind == "narrow":
        A, C = A * (np.arange(N) % 4 == 0), C * (np.arange(N) % 3 == 0)
    return A, B + 3 * np.eye(N), A if kind.endswith("equal") else C


def flops(problem, **options):
    return count_flops(lambda: qme_xp.solve(*problem, **options)).total()


def flops_of_the_method(coefficients, assume):
    """Without those of the check, which all variants share."""
    with HOST.scope():
        task, problem = set_up(HOST, Options(assume=assume), *coefficients)
        return count_flops(lambda: plan(task)[0].method.propose(HOST, problem, Control())).total()


KINDS = ["general", "equal", "hermitian", "hermitian_equal", "adjoint", "narrow"]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("kind", KINDS)
def test_a_variant_has_the_iterates_of_the_plain_step(eager, kind, dtype):
    problem = structured(kind, dtype)
    for steps in (1, 2):
        fast = eager.solve(*problem, max_iter=steps, throw=False).X
        plain = eager.solve(*problem, method="cr", max_iter=steps, throw=False).X
        if kind == "narrow":  # it recovers X from its block by one Bernoulli step
            plain = -np.linalg.solve(problem[1] + problem[0] @ plain, problem[2])
        assert error(fast, plain) < 1e-14


@pytest.mark.parametrize("kind", KINDS[1:])
def test_a_variant_does_less_work_than_the_plain_step(kind):
    problem = structured(kind, float)
    assert flops_of_the_method(problem, "auto") < 0.75 * flops_of_the_method(problem, "general")


def test_assume_general_turns_the_search_off():
    problem = structured("hermitian_equal", float)
    assert flops(problem, assume="general") == flops(problem, method="cr")


@pytest.mark.parametrize("kind", KINDS)
def test_a_variant_solves_a_stack(lib, kind):
    problems = [structured(kind, complex, seed) for seed in range(2)]
    for problem, X in zip(problems, lib.solve(*stack(problems)).X, strict=True):
        assert error(X, qz(*problem)) < 1e-13


@pytest.mark.parametrize("kind", KINDS)
def test_a_variant_gives_the_dual(eager, kind):
    A, B, C = structured(kind, float)
    assert error(eager.solve(A, B, C, dual=True).Y, qz(C, B, A)) < 1e-13


def test_few_nonzero_columns_are_solved_and_measured_on_those_alone(public):
    problem = [public("nlevp_railtrack")[key] for key in "ABC"]
    full_product = 2 * len(problem[1]) ** 3
    assert flops(problem) < 8 * full_product  # one exact residual at full size takes more than that


def test_a_negative_definite_B_takes_the_hermitian_step():
    A, B, C = structured("hermitian", float)
    assert error(qme_xp.solve(A, -B, C).X, qz(A, -B, C)) < 1e-13
    assert flops((A, -B, C)) < 0.75 * flops((A, -B, C), assume="general")


def test_an_indefinite_B_with_a_positive_diagonal_falls_back(lib):
    A, B, C = structured("hermitian", float)
    B[0, 1] = B[1, 0] = 9
    assert error(lib.solve(A, B, C).X, qz(A, B, C)) < 1e-13


def test_a_slight_asymmetry_is_not_lost(eager):
    A, B, C = structured("hermitian", float)
    B[0, 1] += 1e-11
    assert error(eager.solve(A, B, C).X, qz(A, B, C)) < 1e-14


def test_a_false_assumption_gives_no_wrong_answer(eager):
    problem, X = planted()
    assert error(eager.solve(*problem, assume="hermitian").X, X) < 1e-14


def test_a_tol_is_met_by_the_restart_on_blocks():
    A, B, _ = structured("narrow", float)
    X = gaussian(np.random.default_rng(1), float) / 4 * (np.arange(N) % 3 == 0)
    B[0] = 0  # cyclic reduction breaks down at once
    A[0] *= 1000
    problem = (A, B, -(A @ X + B) @ X)
    with counting_strategies() as settled:
        solution = qme_xp.solve(*problem, tol=1e-10)
    assert settled["restart"] == 1
    assert error(solution.X, qz(*problem)) < 1e-6
