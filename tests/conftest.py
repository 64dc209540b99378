"""The `lib` fixture runs a test on every backend."""

import gc
import importlib.util
import os

import pytest

# Test processes run side by side, and BLAS threads that spin would only get in each other's way.
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from . import public as public_problems
from .libraries import LIBRARIES, library


@pytest.fixture(autouse=True)
def _settled_heap():
    """JAX's caches hold millions of objects, which the garbage collector would otherwise search again and again."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(params=LIBRARIES)
def lib(request):
    return library(request.param)


@pytest.fixture(params=[name for name in LIBRARIES if name != "jax"])
def eager(request):
    """The backends that compile nothing, for sweeps over many shapes or options: JAX takes seconds for each."""
    return library(request.param)


@pytest.fixture
def jax():
    library("jax")
    return importlib.import_module("jax")


@pytest.fixture
def public():
    def load(name):
        data = public_problems.load(name)
        if data is None:
            pytest.skip(
                f"{name}.npz is not in the folder that {public_problems.VARIABLE} names; see docs/benchmarks.md"
            )
        return data

    return load
