"""Waits, uploads and memory limits, on the double and on a real CuPy."""

import gc
import importlib
import types

import numpy as np
import pytest

import qme_xp
from qme_backends import backend_of
from qme_xp import examples

from .. import cupy_double
from ..libraries import library
from ..reference import dense, error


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
