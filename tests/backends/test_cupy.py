"""Waits, uploads and memory limits, on the double and on a real CuPy."""

import gc
import importlib
import math
import types
from unittest import mock

import numpy as np
import pytest

import qme_xp
from qme_backends import backend_of
from qme_xp import examples

from .. import cupy_double
from ..libraries import library
from ..reference import dense, error, large_problem, planted
from .test_adapters import apply, check_operations


@pytest.fixture(params=["cupy-double", "cupy"])
def lib(request):
    return library(request.param)


@pytest.fixture
def traffic(lib, monkeypatch):
    """Counts the waits and uploads, and lists the shapes that are copied to the host."""
    if lib.name == "cupy-double":
        yield cupy_double.log
        return
    cupy = importlib.import_module("cupy")
    log = types.SimpleNamespace(waits=0, uploads=0, copied=[])
    get = cupy.ndarray.get
    pinned = cupy.get_default_pinned_memory_pool()

    # Every read of a value goes through `get`, and every upload through pinned memory.
    def counted_get(self, *args, **options):
        log.waits += 1
        log.copied.append(self.shape)
        return get(self, *args, **options)

    def counted_malloc(size):
        log.uploads += 1
        return pinned.malloc(size)

    monkeypatch.setattr(cupy.ndarray, "get", counted_get)
    cupy.cuda.set_pinned_memory_allocator(counted_malloc)
    yield log
    cupy.cuda.set_pinned_memory_allocator(pinned.malloc)


@pytest.fixture
def allow(lib):
    """Limits the pool to so many bytes more than it uses now."""
    pool = importlib.import_module("cupy").get_default_memory_pool()

    def limit(size):
        gc.collect()
        pool.free_all_blocks()
        pool.set_limit(size=pool.used_bytes() + size)

    yield limit
    pool.set_limit(size=0)


def test_the_meter_sees_a_wait_and_an_upload(lib, traffic):
    x = lib.put([1.0, 2.0])
    be = backend_of(x)
    traffic.waits = traffic.uploads = 0
    with be.scope():
        importlib.import_module("cupy").stack([x] * 9)
        assert bool(x[0] > 0)
    assert (traffic.waits, traffic.uploads) == (1, 1)


@pytest.mark.parametrize(
    "options", [{}, {"assume": "general"}, {"method": "da"}, {"method": "bl1", "tol": 1e-12}, {"history": True}]
)
def test_cupy_waits_once_a_step_and_copies_no_matrix(lib, traffic, options):
    extra = []
    for shift in (30, 0):
        A, B, C = examples.example2(40)
        traffic.waits = 0
        traffic.copied = []
        solution = qme_xp.solve(*map(lib.put, (A, B + shift * A, C)), **options)
        assert all(len(shape) < 2 for shape in traffic.copied)
        extra.append((traffic.waits, int(solution.iterations)))
    (few_waits, few_steps), (waits, steps) = extra
    assert steps > few_steps + 3
    # A baseline's result is verified by a doubling loop of its own, which takes about log₂ as many steps.
    assert waits - few_waits <= steps - few_steps + (np.log2(steps) if "tol" in options else 0)


def test_cupy_keeps_to_its_budget(lib, traffic):
    arrays = [lib.put(M) for M in dense(512)]
    qme_xp.solve(*arrays)
    traffic.waits = traffic.uploads = 0
    solution = qme_xp.solve(*arrays)
    waits = traffic.waits
    assert waits <= 3 + int(solution.iterations)
    assert traffic.uploads == 0


def test_what_is_free_in_a_pool_is_its_limit_less_its_use(lib, allow):
    be = backend_of(lib.put([1.0]))
    allow(2**20)
    with be.scope():
        taken = be.full((2**15,), 0, be.xp.float64)
    assert be.free_memory() == 2**20 - 8 * taken.size


def test_a_batch_is_solved_in_a_pool_that_holds_little_more_than_its_results(lib, allow):
    X = examples.example2_solvent(32)
    arrays = [lib.put(np.broadcast_to(M, (96, 32, 32))) for M in examples.example2(32)]
    allow(3 * 96 * X.nbytes)
    solution = qme_xp.solve(*arrays)
    assert error(lib.get(solution.X), np.broadcast_to(X, (96, 32, 32))) < 1e-12


def test_a_member_that_the_pool_cannot_hold_is_refused_by_name(lib, allow):
    arrays = [lib.put(M) for M in dense(400)]
    allow(3 * 8 * 400**2)
    with pytest.raises(MemoryError, match="the solve at n = 400 ran out of memory"):
        qme_xp.solve(*arrays)


@pytest.fixture
def cupy(lib):
    module = importlib.import_module("cupy")
    yield module
    module.cuda.set_allocator(module.get_default_memory_pool().malloc)


def test_another_allocator_is_held_only_to_a_limit_that_it_states(lib, cupy, allow):
    free_memory = backend_of(lib.put([1.0])).device_info.free_memory
    allow(1)  # the default pool has no say any more
    pool = cupy.cuda.MemoryPool()
    cupy.cuda.set_allocator(lambda size: pool.malloc(size))
    assert free_memory() == math.inf
    cupy.cuda.set_allocator(pool.malloc)
    assert free_memory() == math.inf
    pool.set_limit(size=2**20)
    assert free_memory() == 2**20


def test_a_shortage_without_a_pool_is_named(lib, monkeypatch):
    B = lib.put(4 * np.eye(2))
    shortage = RuntimeError("cudaErrorMemoryAllocation: out of memory")
    monkeypatch.setattr(type(backend_of(B)), "matmul", mock.Mock(side_effect=shortage))
    with pytest.raises(MemoryError, match="ran out of memory"):
        qme_xp.solve(1, B, 1)


def test_an_order_past_32_bits_is_refused_by_name(lib):
    with pytest.raises(ValueError, match="32-bit sizes, which end at n = 46340"):
        qme_xp.solve(1, lib.put(np.full(46341, 4.0)), 1)


@pytest.mark.parametrize(("shape", "dtype"), [((2, 260, 260), "float32"), ((261, 261), "complex128")])
def test_large_matrices_take_no_batched_factorisation(lib, cupy, monkeypatch, shape, dtype):
    for name in ("cholesky", "inv"):
        monkeypatch.setattr(cupy.linalg, name, mock.Mock(wraps=getattr(cupy.linalg, name)))
    check_operations(lib, shape, dtype)
    assert {call.args[0].ndim for call in cupy.linalg.cholesky.call_args_list} == {2}
    assert cupy.linalg.inv.call_count == 0


def test_a_large_member_that_is_not_definite_fails_alone(lib):
    result = apply(lib, "inverse_cholesky", np.stack([4 * np.eye(260), np.diag(np.r_[np.ones(259), -1])]))
    assert np.array_equal(result[0], np.eye(260) / 2)
    assert np.isnan(result[1]).all()


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("operation", "textbook"), [("inverse_cholesky", 2 / 3), ("lower_matmul", 1), ("gram", 1)])
def test_hermitian_work_takes_about_its_textbook_flops(operation, textbook, dtype):
    flops = pytest.importorskip("hostcuda").flops
    M = np.eye(512, dtype=dtype)
    before = flops["double"]
    apply(library("cupy"), operation, *[M] * (2 if operation == "lower_matmul" else 1))
    assert flops["double"] - before < 1.15 * textbook * 512**3 * (4 if dtype is complex else 1)


@pytest.mark.parametrize("failure", [None, RuntimeError("geev is not available"), np.linalg.LinAlgError()])
def test_assess_takes_eigenvalues_on_the_device_if_it_can(monkeypatch, failure):
    lib = library("cupy-double")
    problem, X = planted(12)
    arrays = [lib.put(M) for M in (*problem, X)]
    backend_of(arrays[0])  # which imports the adapter
    adapter = importlib.import_module("qme_backends.cupy")
    has_eigvals = (lambda: True) if isinstance(failure, np.linalg.LinAlgError) else adapter._has_eigvals.__wrapped__
    monkeypatch.setattr(adapter, "_has_eigvals", has_eigvals)
    if failure is not None:
        monkeypatch.setattr(adapter.cupy.linalg, "eigvals", mock.Mock(side_effect=failure))
    cupy_double.log.copied = []
    report = qme_xp.assess(*arrays)
    assert ((12, 12) in cupy_double.log.copied) == (failure is not None)
    assert lib.get(report.inner_radius) == pytest.approx(np.abs(np.linalg.eigvals(X)).max())


def test_a_solve_is_admitted_with_little_more_than_its_fourteen_matrices_free(lib, allow, monkeypatch):
    monkeypatch.setattr("qme_xp._batch.memory._NEGLIGIBLE", 0)
    problem, X = large_problem("dense", 260)
    arrays = [lib.put(M) for M in problem]
    allow(int(15.5 * X.nbytes))
    assert error(lib.get(qme_xp.solve(*arrays).X), X) < 1e-13
