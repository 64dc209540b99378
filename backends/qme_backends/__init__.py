"""Adapters that give each array library the linear algebra and control flow that the Array API lacks."""

import sys
from typing import Any

import array_api_compat as compat

from .generic import Array, Backend, map_arrays
from .numpy import NumpyBackend

__all__ = ["HOST", "NAMES", "Array", "Backend", "backend_named", "backend_of", "backend_on_mesh", "map_arrays"]

HOST = NumpyBackend()
NAMES = ("numpy", "jax", "cupy")


def backend_of(array: Any) -> Backend:
    """The adapter for the library and device of `array`; the host's for anything that is no device array."""
    if compat.is_numpy_array(array) or not compat.is_array_api_obj(array):
        return HOST
    if compat.is_jax_array(array):
        return backend_named("jax")
    xp, device = compat.array_namespace(array), compat.device(array)
    if compat.is_cupy_array(array):
        from .cupy import CupyBackend

        return CupyBackend(xp, device)
    return Backend(xp, device)


def backend_named(name: str) -> Backend:
    """The adapter for a library's default device."""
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
    except ImportError as error:
        extra = "jax" if name == "jax" else "cuda12 or cuda13"
        raise ImportError(f"backend {name!r} cannot be imported ({error}); install qme-xp's extra {extra}") from error
    return HOST


def backend_on_mesh(mesh: Any) -> Backend:
    """The adapter that spreads each matrix over a 2-D JAX mesh."""
    jax = sys.modules.get("jax")
    if jax is None or not isinstance(mesh, jax.sharding.Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh or None; got {mesh!r}")
    from .jax_mesh import MeshBackend

    return MeshBackend(mesh=mesh)
