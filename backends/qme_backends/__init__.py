"""Adapters that give each array library the linear algebra and control flow that the Array API lacks."""

from .core import Backend
from .kernels import Array, Solver
from .lookup import HOST, NAMES, backend_named, backend_of, backend_on_mesh, register
from .numpy import NumpyBackend as NumpyBackend
from .trees import map_arrays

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
    "register",
]
