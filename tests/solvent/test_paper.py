"""The paper's tables and theorems."""

import numpy as np
import pytest

import qme_xp
from qme_backends import backend_of
from qme_xp import examples
from qme_xp._solvent.methods import ITERATIONS
from qme_xp._solvent.problem import Problem, equation

from ..reference import EPS, error, m_matrix_problem, radius, stack

COLUMNS = [(examples.example1, 30), (examples.example1, 100), (examples.example2, 20), (examples.example2, 100)]
TABLES = {
    "da": [(4, None), (4, None), (7, None), (9, None)],
    "bl1": [(11, 1.3381e-13), (11, 1.3380e-13), (78, 8.9153e-13), (325, 9.8009e-13)],
    "bl1-du": [(8, 5.5076e-13), (8, 5.5072e-13), (55, 7.5483e-13), (227, 9.8569e-13)],
    "bl2": [(13, 8.4734e-13), (13, 8.4734e-13), (143, 9.5330e-13), (637, 9.7345e-13)],
    "bl2-du1": [(12, 1.5404e-13), (12, 1.5410e-13), (120, 9.2154e-13), (539, 9.7406e-13)],
    "bl2-du2": [(10, 1.0202e-13), (10, 1.0198e-13), (97, 8.6896e-13), (441, 9.7441e-13)],
}
ROUNDING = 1e-13


@pytest.mark.parametrize("column", range(4))
@pytest.mark.parametrize("method", TABLES)
def test_tables(lib, method, column):
    (example, n), (steps, residual) = COLUMNS[column], TABLES[method][column]
    solution = lib.solve(*example(n), method=method, tol=1e-12)
    assert solution.iterations == steps
    assert solution.residual == pytest.approx(residual or 0, rel=0.01, abs=0 if residual else 4 * EPS)


@pytest.fixture
def problems():
    return stack(m_matrix_problem(seed=seed, margin=10.0 ** -(seed % 4)) for seed in range(12))


def pencils(lib, problems, count=5):
    """(E_k, F_k, X_k, Y_k) for k = 0, 1, ..., straight from the method."""
    arrays = [lib.put(M) for M in problems]
    be, method = backend_of(arrays[0]), ITERATIONS["da"].iteration
    with be.scope():
        problem = Problem(eq := equation(be, *arrays), eq, None)
        states = [method.init(be, problem)]
        for _ in range(count):
            states.append(method.step(be, problem, states[-1])[0])
    return [lib.get(state.pencil) for state in states]


def is_m_matrix(M):
    return np.all(M * (1 - np.eye(M.shape[-1])) <= ROUNDING) and np.all(np.linalg.inv(M) >= -ROUNDING)


def test_the_solvents_are_nonpositive_contractions_within_the_witness_bounds(lib, problems):
    (Phi, Psi, *_), certificate = lib.solve(*problems, dual=True), lib.call(qme_xp.certify, *problems)
    _, B, C = problems
    u, v = certificate.u[..., None], certificate.v[..., None]
    assert certificate.ok.all()
    for solvent, first in ((Phi, -np.linalg.solve(B, C)), (Psi, -np.linalg.inv(B))):
        assert np.all(solvent <= first + ROUNDING)
        assert np.all(first <= ROUNDING)
        assert np.all(-solvent @ u <= (u - np.linalg.solve(B, v)) * (1 + ROUNDING))
        assert all(radius(M) <= bound < 1 for M, bound in zip(solvent, certificate.rho_bound, strict=True))
    assert is_m_matrix(np.eye(4) - Phi @ Psi)
    assert is_m_matrix(np.eye(4) - Psi @ Phi)


def test_the_iterates_fall_monotonically_within_the_error_bound(lib, problems):
    (Phi, Psi, *_), steps = lib.solve(*problems, dual=True), pencils(lib, problems)
    for k in range(1, len(steps)):
        phi, psi = (np.linalg.matrix_power(M, 2**k) for M in (Phi, Psi))
        new, old = steps[k], steps[k - 1]
        for now, before, limit, bound in ((new.X, old.X, Phi, psi @ -Phi @ phi), (new.Y, old.Y, Psi, phi @ -Psi @ psi)):
            assert np.all(now <= before + ROUNDING)
            assert np.all(now - limit >= -ROUNDING)
            assert np.all(now - limit <= bound + ROUNDING)
        assert is_m_matrix(np.eye(4) - new.X @ new.Y)
        assert is_m_matrix(np.eye(4) - new.Y @ new.X)


def test_E_and_F_are_powers_of_the_solvents(lib, problems):
    Phi, Psi, *_ = lib.solve(*problems, dual=True)
    for k, (E, F, X, Y) in list(enumerate(pencils(lib, problems)))[1:]:
        wanted_E = (np.eye(4) - Y @ Phi) @ np.linalg.matrix_power(Phi, 2**k)
        wanted_F = (np.eye(4) - X @ Psi) @ np.linalg.matrix_power(Psi, 2**k)
        # The step keeps E and F level, by one power of two and its reciprocal.
        s = 2 ** np.round(np.log2(E[:, :1, :1] / wanted_E[:, :1, :1]))
        np.testing.assert_allclose(E / s, wanted_E, rtol=1e-10)
        np.testing.assert_allclose(F * s, wanted_F, rtol=1e-10)
        assert min(E.min(), F.min()) >= 0


def test_cyclic_reduction_has_the_iterates_of_doubling(lib, problems):
    seen = []
    lib.solve(*problems, method="cr", callback=lambda progress: seen.append(lib.get(progress.X)))
    for X, pencil in zip(seen[:3], pencils(lib, problems, 3)[1:], strict=True):
        assert error(X, pencil.X) < 20 * EPS


def test_example_2_has_its_closed_form(lib):
    n = 100
    k = np.arange(1, n + 1)
    d, sines = 4 * np.sin(k * np.pi / (2 * n + 2)) ** 2, np.sin(np.outer(k, k) * np.pi / (n + 1))
    expected = sines * (-2 / (2 + d + np.sqrt(d * (d + 4)))) @ sines * 2 / (n + 1)
    assert error(examples.example2_solvent(n), expected) < 1e-13
    assert error(lib.solve(1, examples.example2(n)[1], 1).X, examples.example2_solvent(n)) < n * EPS
