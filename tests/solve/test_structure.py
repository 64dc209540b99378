"""`structure_of`, and solves that assume what it found."""

import re
from functools import partial

import numpy as np
import pytest

import qme_xp
from qme_xp import Status, dsge, examples, structure_of

from ..reference import derivative, error, planted, qz, stack

N = 12


def narrow(seed=0):
    (A, B, C), _ = planted(N, seed)
    return A * (np.arange(N) % 4 == 0), B + np.eye(N), C * (np.arange(N) % 3 == 1)


def problems():
    A, B, C = narrow()
    diagonal = np.diag(np.linspace(0.1, 0.5, N))
    singular = B.copy()
    singular[:, 1] = 0
    return {
        "zero columns": (A, B, C),
        "zero rows": (A.T, B, C.T),
        "zero columns and a singular B": (A + np.outer(B[:, 1], np.eye(N)[1]), singular, C / 100),
        "Hermitian": examples.example2(N),
        "diagonal": (diagonal, B, 2 * diagonal),
        "A = C": (A + C + 0.01, B, A + C + 0.01),
    }


def sizes_factored(function, *arrays):
    return {int(size) for size in re.findall(r"f64\[(\d+),\d+\] \S+ \S+ = lu ", str(function.trace(*arrays).jaxpr))}


def test_it_is_what_all_members_share(lib):
    A, B, C = narrow()
    found = structure_of(*map(lib.put, stack([(A, B, C), (np.roll(A, 1, axis=1), B, C)])))
    assert repr(found) == "Structure(n = 12, A in 12 rows and 6 columns, C in 12 rows and 4 columns)"
    assert len({structure_of(*narrow(0)), structure_of(*map(lib.put, narrow(1)))}) == 1


@pytest.mark.parametrize("name", problems())
def test_an_assumed_structure_gives_the_same_solvent(eager, name):
    problem = problems()[name]
    assert error(eager.solve(*problem, assume=structure_of(*problem)).X, qz(*problem)) < 1e-12


@pytest.mark.parametrize("name", ["zero columns and a singular B", "zero rows", "diagonal", "A = C"])
def test_under_jit_a_member_without_it_fails_by_name(jax, name):
    problem = problems()[name]
    other = (problem[0] + 1e-9, *problem[1:])
    solution = jax.jit(qme_xp.solve, static_argnames="assume")(*stack([problem, other]), assume=structure_of(*problem))
    assert solution.status.tolist() == [Status.CONVERGED, Status.WRONG_STRUCTURE]
    assert error(solution.X[0], qz(*problem)) < 1e-12
    assert np.isnan(solution.X[1]).all()


@pytest.mark.parametrize("name", problems())
def test_eagerly_a_member_without_it_is_solved_anyway(name):
    problem, X = planted(N)
    assert error(qme_xp.solve(*problem, assume=structure_of(*problems()[name])).X, X) < 1e-13


def test_the_dual_has_the_structure_turned_round():
    A, B, C = narrow()
    assert error(qme_xp.solve(A, B, C, dual=True, assume=structure_of(A, B, C)).Y, qz(C, B, A)) < 1e-13


def test_traced_code_gets_the_small_blocks_and_the_cholesky_step(jax):
    A, B, C = narrow()
    assert sizes_factored(jax.jit(qme_xp.solve), A, B, C) == {N}
    assert sizes_factored(jax.jit(partial(qme_xp.solve, assume=structure_of(A, B, C))), A, B, C) == {3, N}
    hermitian = examples.example2(N)
    assert "cholesky" in str(jax.jit(partial(qme_xp.solve, assume=structure_of(*hermitian))).trace(*hermitian).jaxpr)


@pytest.mark.parametrize("solve", [qme_xp.solve, dsge.solve])
def test_a_constant_shows_its_structure_unasked(jax, solve):
    A, B, C = narrow()
    on_device = jax.numpy.asarray(C)
    assert sizes_factored(jax.jit(lambda B: solve(A, B, on_device)), B) == {3, N}


def test_derivatives_in_entries_that_are_zero(jax):
    problem = narrow()
    changes = list(np.random.default_rng(0).standard_normal((3, N, N)))

    def slope(*arrays, assume):
        return jax.jvp(lambda *arrays: qme_xp.solve(*arrays, assume=assume).X, list(arrays), changes)[1]

    dX, ddX = jax.jit(lambda *arrays: jax.jvp(partial(slope, assume=structure_of(*problem)), list(arrays), changes))(
        *problem
    )
    moved = [[M + step * dM for M, dM in zip(problem, changes, strict=True)] for step in (1e-6, -1e-6)]
    ahead, behind = (derivative(arrays, qz(*arrays), changes) for arrays in moved)
    assert error(dX, derivative(problem, qz(*problem), changes)) < 1e-12
    assert error(ddX, (ahead - behind) / 2e-6) < 1e-7


def test_bad_use_is_named(jax):
    with pytest.raises(ValueError, match="order 12, but this has order 1"):
        qme_xp.solve(1, -2.5, 1, assume=structure_of(*narrow()))
    with pytest.raises(TypeError, match="B is traced; call it outside jit"):
        jax.jit(lambda B: structure_of(1, B, 1))(3.0)
