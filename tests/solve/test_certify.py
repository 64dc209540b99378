import numpy as np
import pytest

import qme_xp
from qme_xp import certify, examples

from ..reference import radius


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("example", [examples.example1, examples.example2])
def test_both_examples_are_accepted(eager, example, dtype):
    for n in (3, 4, 30, 300):
        assert eager.call(certify, *(M.astype(dtype) for M in example(n))).ok is True


def test_the_witnesses_bound_the_radius(lib):
    A, B, C = examples.example2(30)
    ok, failures, u, v, bound = lib.call(certify, A, B, C)
    assert ok
    assert not failures
    assert min(u.min(), v.min()) > 0
    np.testing.assert_allclose((B - C - A) @ u, v, rtol=1e-12)
    assert radius(examples.example2_solvent(30)) <= bound < 1


def test_single_precision_jax_does_not_lose_the_margin(jax):
    with jax.enable_x64(False):
        certificate = certify(1, jax.numpy.asarray(examples.example2(1500)[1]), 1)
    assert certificate.ok
    assert certificate.u.dtype == np.float32


def test_C_may_be_singular():
    laplacian = np.array([[1.0, -1], [-1, 1]])
    failures = certify(1, 10 * laplacian + 3 * np.eye(2), laplacian).failures
    assert [failure.partition(":")[0] for failure in failures] == ["B⁻¹C is not nonnegative"]
    assert certify(1, 3 * np.eye(2), np.diag([1, 0])).ok


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (([[1, 0], [0.5, 1]], 4, 1), "A is not diagonal: A[1, 0] = 0.5"),
        (([1, 0], 4, 1), "A does not have a positive diagonal: A[1, 1] = 0"),
        (
            (1, [[4, 1], [0, 4]], 1),
            "B is not a nonsingular M-matrix, as an off-diagonal entry is positive: B[0, 1] = 1",
        ),
        ((1, [[1, -2], [-2, 1]], 1), "B is not a nonsingular M-matrix, as B w = 1 has no solution"),
        ((1, 9, [[1, 0], [2, 1]]), "C is not an M-matrix, as an off-diagonal entry is positive: C[1, 0] = 2"),
        ((1, 9, [[1, -2], [-2, 1]]), "C is not an M-matrix, as C w = 1 has no solution"),
        ((1, 4, [[1, -1], [0, 1]]), "B⁻¹C is not nonnegative: (B⁻¹C)[0, 1] = -0.25"),
        ((1, 1.5, 1), "B − C − A is not a nonsingular M-matrix"),
        (examples.example1(2), "B − C − A is not a nonsingular M-matrix"),  # [[4, −5], [−5, 4]]
        ((1, 2, 1), "B − C − A is not a nonsingular M-matrix"),
        ((1, [[2.3, -0.3], [-0.7, 2.7]], 1), "B − C − A is not a nonsingular M-matrix"),
        ((1, 4 + 1j, 1), "B is not real"),
    ],
)
def test_a_failure_names_its_condition_and_entry(eager, problem, words):
    certificate = eager.call(certify, *problem)
    assert certificate.ok is False
    assert any(words in failure for failure in certificate.failures)
    assert np.isnan(certificate.rho_bound)


def test_a_batch_is_judged_member_by_member(lib):
    certificate = lib.call(certify, 1, np.array([4.0, 1.5])[:, None, None], 1)
    assert certificate.ok.tolist() == [True, False]
    np.testing.assert_allclose(certificate.rho_bound, [0.5, np.nan])
    assert "w[1, 0] = -2" in certificate.failures[0]


def test_nan_is_named():
    with pytest.raises(ValueError, match="C is not finite"):
        certify(1, 4, np.nan)


def test_the_message_on_C_quotes_the_solution_that_it_speaks_of():
    assert qme_xp.certify(1, 9, [1, -0.5]).failures[0].endswith("w[1] = -2")
