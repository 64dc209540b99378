"""The adapters keep one contract."""

import types
from unittest import mock

import numpy as np
import pytest

import qme_xp
from qme_backends import HOST, Backend, backend_of, numpy_stack
from qme_backends.standard import adapted
from qme_xp import examples
from qme_xp._cli.cases import cases
from qme_xp._solvent.detection import find_structure

from .. import cupy_double
from ..batch.peaks import peak_elements
from ..libraries import library
from ..reference import dense, error, heavy_queue


def apply(lib, operation, *matrices):
    arrays = [lib.put(M) for M in matrices]
    be = backend_of(arrays[0])
    with be.scope():
        return lib.get(be.factor(arrays[0])(arrays[1]) if operation == "factor" else getattr(be, operation)(*arrays))


def check_operations(lib, shape, dtype):
    rng = np.random.default_rng(0)
    G, M = (rng.standard_normal((2, *shape)) + (1j * rng.random((2, *shape)) if dtype == "complex128" else 0)).astype(
        dtype
    )
    S = G @ G.conj().mT + shape[-1] * np.eye(shape[-1], dtype=dtype)
    L, shuffled = np.linalg.cholesky(S), S[..., ::-1, :]
    expected = {
        "matmul": ((G.mT, M), G.mT @ M),
        "lower_matmul": ((L, M), L @ M),
        "gram": ((G,), G.conj().mT @ G),
        "inv": ((shuffled,), np.linalg.inv(shuffled)),
        "factor": ((shuffled, M[..., :3]), np.linalg.solve(shuffled, M[..., :3])),
        "inverse_cholesky": ((S,), np.linalg.inv(L)),
        "norm": ((G,), np.linalg.norm(G, axis=(-2, -1))),
        "norm_inf": ((G,), np.linalg.norm(G, np.inf, axis=(-2, -1))),
    }
    for operation, (operands, result) in expected.items():
        computed = apply(lib, operation, *operands)
        assert computed.dtype == result.dtype, operation
        assert error(computed, result) < 500 * np.finfo(dtype).eps, operation
    for left in (G, G.mT, G[..., ::2, :]):
        assert error(apply(lib, "matmul", left, M[..., 1:2]), left @ M[..., 1:2]) < 500 * np.finfo(dtype).eps


@pytest.mark.parametrize(("shape", "dtype"), [((5, 5), "float64"), ((2, 3, 5, 5), "complex128")])
def test_operations_match_numpy(lib, shape, dtype):
    check_operations(lib, shape, dtype)


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize("n", [70, 150, 531])
def test_the_blocked_paths_match_numpy(n, dtype):
    check_operations(library("numpy"), (n, n), dtype)


@pytest.mark.parametrize("shape", [(70000, 1, 1), (40, 50, 7, 7), (20, 61, 61)])
def test_dominant_stacks_are_inverted_by_blocks(shape):
    rng, lib = np.random.default_rng(0), library("numpy")
    stack = rng.uniform(-1, 1, shape) + 1j * (shape[-1] + 1) * np.eye(shape[-1])
    assert numpy_stack.suits(stack)
    assert error(apply(lib, "inv", stack), np.linalg.inv(stack)) < 1e-15
    assert error(apply(lib, "factor", stack, stack.mT), np.linalg.solve(stack, stack.mT)) < 1e-15
    stack[(-1,) * (len(shape) - 2)][0, 0] = 0
    assert not numpy_stack.suits(stack)


@pytest.mark.parametrize("operation", ["inv", "factor", "inverse_cholesky"])
def test_a_member_that_cannot_be_factored_is_not_finite_and_alone(lib, operation):
    good, bad = np.diag([1.0, 4.0]), np.array([[1.0, 2.0], [2.0, 4.0 - (operation == "inverse_cholesky")]])
    stack = np.stack([good, bad, good])
    result = apply(lib, operation, *[stack, np.stack([np.eye(2)] * 3)][: 2 if operation == "factor" else 1])
    assert not np.isfinite(result[1]).all()
    np.testing.assert_allclose(result[::2], [np.diag([1, 0.5 if operation == "inverse_cholesky" else 0.25])] * 2)


def test_powers_of_two_are_exact(lib):
    values = np.array([3.0, 0.3, 1e300, 1e-300, 0.0, np.inf, np.nan])
    assert apply(lib, "power_of_two", values).tolist() == [2, 0.25, 2.0**996, 2.0**-997, 1, 1, 1]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", [(), (1,)])
def test_the_power_of_two_of_a_subnormal_is_one(lib, dtype, shape):
    subnormal = np.full(shape, np.finfo(dtype).smallest_normal / 4, dtype)
    assert apply(lib, "power_of_two", subnormal) == 1


def test_cupy_factors_one_matrix_a_step_and_none_twice():
    lib, log = library("cupy-double"), cupy_double.log
    log.factored = []
    solution = lib.solve(*dense(512))
    assert len(set(log.factored)) == len(log.factored) == 1 + solution.iterations


def test_a_baseline_factors_its_one_matrix_once():
    lib, log = library("cupy-double"), cupy_double.log
    log.factored = []
    lib.solve(*examples.example1(30), method="bl2")
    assert len(set(log.factored)) == len(log.factored) == 2


def test_a_dense_problem_is_not_taken_for_sparse_where_integers_are_narrow():
    def count_nonzero(x, axis=None):
        return np.count_nonzero(x, axis=axis).astype(np.int16)

    be = Backend(adapted(np, count_nonzero=count_nonzero))
    M = np.ones((420, 420))  # in 16 bits, 3 n² wraps round to 4912
    assert not find_structure(be, M, M, M).is_sparse
    assert find_structure(be, *[np.eye(420)] * 3).is_sparse
    M = np.ones((2**15, 2, 2))  # and its entries off the diagonal to none
    assert not find_structure(be, M, M, M).A_is_diagonal


def test_the_norm_of_more_numbers_than_blas_can_count(monkeypatch):
    monkeypatch.setattr("qme_backends.numpy_namespace._LONGEST", 999)
    assert HOST.norm(np.full((100, 100), 3 + 4j)) == pytest.approx(500)


def test_the_memory_guard_can_be_overridden_and_a_shortage_is_named(monkeypatch):
    monkeypatch.setenv("QME_XP_FREE_MEMORY", "1e6")
    with pytest.raises(MemoryError, match="QME_XP_FREE_MEMORY"):
        qme_xp.solve(1, np.full(1000, 4.0), 1)
    monkeypatch.setattr(type(HOST), "inv", mock.Mock(side_effect=MemoryError))
    with pytest.raises(MemoryError, match="ran out of memory"):
        qme_xp.solve(1, 4, 1)


@pytest.mark.parametrize("precision", ["standard", "mixed", "entrywise", "extra"])
@pytest.mark.parametrize("family", [examples.stochastic, dense, heavy_queue])
def test_the_memory_guard_asks_for_no_less_than_a_solve_takes(family, precision, monkeypatch):
    problem = family(200)
    peak = peak_elements(problem, precision=precision, dual=True, throw=False) * problem[1].nbytes
    monkeypatch.setenv("QME_XP_FREE_MEMORY", str(peak))
    with pytest.raises(MemoryError, match="a dense solve at n = 200 needs"):
        qme_xp.solve(*problem, precision=precision, dual=True)


def test_a_tpu_has_no_double_precision(jax, monkeypatch):
    B = jax.numpy.full(2, 4.0)
    monkeypatch.setattr(type(backend_of(B)), "_own_device", lambda _: mock.Mock(platform="tpu"))
    with pytest.raises(TypeError, match="cannot factor"):
        qme_xp.solve(1, B, 1)
    assert qme_xp.certify(1, B.astype("float32"), 1).ok


def test_stepwise_jax_keeps_the_devices_of_a_sharded_operand(jax):
    spread = tuple(jax.devices())
    assert type(backend_of(jax.numpy.ones(1)))(spread=spread).stepwise().spread == spread


@pytest.mark.parametrize(("has_device", "lack"), [(False, "device"), (True, "linalg.eigh")])
def test_an_array_that_half_follows_the_standard_is_told_how_to_convert(has_device, lack):
    xp = types.SimpleNamespace(**vars(np))
    if has_device:
        xp.linalg = types.SimpleNamespace(**{key: value for key, value in vars(np.linalg).items() if key != "eigh"})
    members = {"__array_namespace__": lambda *_, **__: xp, "__dlpack__": None, "dtype": np.dtype(float)}
    array = type("Half", (), members | ({"device": "cpu"} if has_device else {}))()
    with pytest.raises(TypeError, match=rf"lacks {lack}\. Convert its arrays with numpy.asarray"):
        qme_xp.solve(1, array, 1)


def test_a_dask_array_gets_a_clear_error():
    with pytest.raises(TypeError, match=r"\.compute\(\)"):
        qme_xp.solve(1, pytest.importorskip("dask.array").full(2, 4.0), 1)


@pytest.mark.parametrize("case", [*cases(double=True)], ids=lambda case: case.name)
def test_the_cases_of_the_self_check(eager, case):
    result = case.function(*map(eager.put, case.inputs))
    if result is None:
        pytest.skip("the library does not differentiate")
    assert case.distance(backend_of(result).to_host(result), case.expected) <= case.tolerance
