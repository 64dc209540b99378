"""Adapters that give each array library the linear algebra and control flow that the Array API lacks."""

import sys
from typing import Any

import array_api_compat as compat
import numpy as np

from .core import Backend, map_arrays
from .kernels import Array, Solver
from .numpy import NumpyBackend

__all__ = [
    "HOST",
    "NAMES",
    "Array",
    "Backend",
    "Solver",
    "backend_named",
    "backend_of",
    "backend_on_mesh",
    "map_arrays",
]

HOST = NumpyBackend()
NAMES = ("numpy", "jax", "cupy", "torch")


def backend_of(array: Any) -> Backend:
    """The adapter for the library and device of `array`; the host's for anything that is no device array."""
    if isinstance(array, np.ndarray) or compat.is_numpy_array(array) or not compat.is_array_api_obj(array):
        return HOST
    if compat.is_jax_array(array):
        from .jax import JaxBackend

        return JaxBackend.holding(array)
    if compat.is_dask_array(array):
        raise TypeError("Dask arrays are not taken, as each step would compute the graph again; call .compute() first")
    xp, device = compat.array_namespace(array), compat.device(array)
    if compat.is_cupy_array(array):
        from .cupy import CupyBackend

        return CupyBackend(xp, device)
    if compat.is_torch_array(array):
        from .torch import TorchBackend

        return TorchBackend.holding(xp, array)
    return Backend(xp, device)


def backend_named(name: str) -> Backend:
    """The adapter for a library's default device; for PyTorch, its CUDA device if it has one."""
    if name not in NAMES:
        raise ValueError(f"backend must be one of {', '.join(map(repr, NAMES))}; got {name!r}")
    try:
        if name == "jax":
            from .jax import JaxBackend

            return JaxBackend()
        if name == "cupy":
            import cupy

            if not cupy.is_available():
                raise ValueError("backend 'cupy' needs a CUDA device, and CuPy finds none")
            return backend_of(cupy.empty(0))
        if name == "torch":
            import torch

            return backend_of(torch.empty(0, device="cuda" if torch.cuda.is_available() else None))
    except ImportError as error:
        extra = "cuda12 or cuda13" if name == "cupy" else name
        raise ImportError(f"backend {name!r} cannot be imported ({error}); install qme-xp's extra {extra}") from error
    return HOST


def backend_on_mesh(mesh: Any) -> Backend:
    """The adapter that spreads each matrix over a 2-D JAX mesh."""
    jax = sys.modules.get("jax")
    if jax is None or not isinstance(mesh, jax.sharding.Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh or None; got {mesh!r}")
    from .jax_mesh import MeshBackend

    return MeshBackend(mesh=mesh)
