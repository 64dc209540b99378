"""Adapters that give each array library the linear algebra and control flow that the Array API lacks."""

from .core import Backend, Solver
from .device import DeviceInfo
from .lookup import HOST, NAMES, backend_named, backend_of, backend_on_mesh, register
from .lookup import hidden_from_compilers as hidden_from_compilers
from .numpy import NumpyBackend as NumpyBackend
from .trees import Array, map_arrays
from .trees import result_class as result_class

__all__ = [
    "HOST",
    "NAMES",
    "Array",
    "Backend",
    "DeviceInfo",
    "Solver",
    "backend_named",
    "backend_of",
    "backend_on_mesh",
    "map_arrays",
    "register",
]
