"""The array libraries that the tests run on."""

import functools
import importlib.util
import os

import numpy as np
import pytest

import qme_xp
from qme_backends import backend_of
from qme_xp._batch.results import Result

from . import cupy_double

LIBRARIES = ("numpy", "strict", "jax", "torch", "cupy-double", "cupy")


REAL_CUPY = importlib.util.find_spec("cupy") is not None


class Library:
    """Moves host arrays to one backend, and results back."""

    def __init__(self, name, convert):
        self.name, self._convert = name, convert

    def put(self, x):
        return x if isinstance(x, int | float | complex) else self._convert(np.array(x))

    def get(self, result):
        if isinstance(result, tuple) and hasattr(result, "_fields"):
            return type(result)(*map(self.get, result))
        if isinstance(result, Result):
            return type(result)(*map(self.get, result._flatten()[0]))
        return backend_of(result).to_host(result) if hasattr(result, "dtype") else result

    def call(self, function, *arrays, **options):
        options = {key: self.put(value) if key == "x0" else value for key, value in options.items()}
        # A backend is chosen by its arrays, so three numbers would always run on NumPy.
        if all(np.ndim(x) == 0 for x in arrays):
            arrays = (np.array([[1.0 * arrays[0]]]), *arrays[1:])
        return self.get(function(*map(self.put, arrays), **options))

    def solve(self, *arrays, **options):
        return self.call(qme_xp.solve, *arrays, **options)


def _read_only(x):
    x.flags.writeable = False
    return x


@functools.cache
def library(name):
    if name == "numpy":
        return Library(name, _read_only)
    if name == "strict":
        strict = pytest.importorskip("array_api_strict")
        return Library(name, lambda x: strict.asarray(x, device=strict.Device("device1")))
    if name == "jax":
        jax = pytest.importorskip("jax")
        jax.config.update("jax_enable_x64", True)
        return Library(name, jax.numpy.asarray)
    if name == "torch":
        torch = pytest.importorskip("torch")
        torch.set_default_dtype(torch.float64)
        torch.set_num_threads(1)
        return Library(name, torch.from_numpy)
    if name == "cupy-double":
        if REAL_CUPY:
            pytest.skip("the real CuPy is installed")
        cupy_double.install()
        return Library(name, lambda x: cupy_double.ndarray(_read_only(x), cupy_double.Device(1)))
    if not REAL_CUPY or not importlib.import_module("cupy").is_available():
        pytest.skip("needs CuPy and a GPU")
    return Library(name, importlib.import_module("cupy").asarray)


def xla_flags(devices):
    """For a child process with so many CPU devices. It keeps the flags that make the suite's compilations quick."""
    return f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count={devices}".strip()
