"""Find the adapter for an array, a name or a mesh. No library is imported before it is asked for."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import array_api_compat as compat
import numpy as np

from .core import Backend
from .numpy import NumpyBackend
from .standard import require_standard

HOST = NumpyBackend()
NAMES = ("numpy", "jax", "cupy", "torch")


class _Registration(NamedTuple):
    is_mine: Callable[[Any], bool]
    make_backend: Callable[[Any], Backend]


_REGISTERED: list[_Registration] = []  # the latest first


def register(is_mine: Callable[[Any], bool], make_backend: Callable[[Any], Backend]) -> None:
    """Add an adapter from outside the package, for the rest of the process.

    Registered adapters are asked before the built-in ones, the latest first.

    Parameters
    ----------
    is_mine : callable
        Whether an object is one of the adapter's arrays. It is asked about every argument, including numbers, lists
        and other libraries' arrays, so it should be quick and must not raise.
    make_backend : callable
        The `Backend` for an array that `is_mine` has accepted. It is called several times a solve.

    Raises
    ------
    TypeError
        If either argument is not a function.
    """
    if not callable(is_mine) or isinstance(is_mine, type):
        # A class is callable, but it would convert each argument rather than recognise it.
        raise TypeError(
            "is_mine must be a function from an array to a bool, such as lambda x: isinstance(x, MyArray); "
            f"got {is_mine!r}"
        )
    if not callable(make_backend):
        raise TypeError(
            "make_backend must be a function from an array to a Backend, such as lambda x: MyBackend(xp, x.device); "
            f"got {make_backend!r}"
        )
    _REGISTERED.insert(0, _Registration(is_mine, make_backend))


def backend_of(array: Any) -> Backend:
    """The adapter for the library and device of `array`; the host's for anything that is no device array.

    Parameters
    ----------
    array : object
        An array of any library, or a number or a list.

    Returns
    -------
    Backend
    """
    if _REGISTERED:  # quicker than starting a loop over nothing
        for registration in _REGISTERED:
            if registration.is_mine(array):
                return _made_by(registration, array)
    if isinstance(array, np.ndarray) or compat.is_numpy_array(array) or not compat.is_array_api_obj(array):
        return HOST
    if compat.is_jax_array(array):
        from .jax import JaxBackend

        return JaxBackend.holding(array)
    if compat.is_dask_array(array):
        raise TypeError("Dask arrays are not taken, as each step would compute the graph again; call .compute() first")
    xp = compat.array_namespace(array)
    if compat.is_cupy_array(array):
        from .cupy import CupyBackend, namespace

        return CupyBackend(namespace(xp), array.device)
    if compat.is_torch_array(array):
        from .torch import TorchBackend

        return TorchBackend.holding(xp, array)
    require_standard(xp, array)
    return Backend(xp, array.device)


def _made_by(registration: _Registration, array: Any) -> Backend:
    backend = registration.make_backend(array)
    if not isinstance(backend, Backend):
        raise TypeError(
            f"make_backend must return an instance of qme_backends.Backend, but {registration.make_backend!r} "
            f"returned {backend!r} for an array of type {type(array).__name__}"
        )
    if backend.xp is array:
        raise TypeError(
            f"make_backend is called with an array, which {type(backend).__name__} took for its namespace; "
            f"register a function such as lambda x: {type(backend).__name__}(xp, x.device)"
        )
    return backend


def backend_named(name: str) -> Backend:
    """The adapter for a library's default device; for PyTorch, its GPU if it has one.

    Parameters
    ----------
    name : {"numpy", "jax", "cupy", "torch"}
        The library, which is imported now.

    Returns
    -------
    Backend
    """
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

            device = torch.accelerator.current_accelerator(check_available=True)
            return backend_of(torch.empty(0, device=device))
    except ImportError as error:
        extra = "cuda12 or cuda13" if name == "cupy" else name
        raise ImportError(f"backend {name!r} cannot be imported ({error}); install qme-xp's extra {extra}") from error
    return HOST


def backend_on_mesh(mesh: Any) -> Backend:
    """The adapter that spreads each matrix over a 2-D JAX mesh.

    Parameters
    ----------
    mesh : jax.sharding.Mesh
        Its two axes take the rows and the columns.

    Returns
    -------
    Backend
    """
    jax = sys.modules.get("jax")  # whoever has a mesh has imported JAX
    if jax is None or not isinstance(mesh, jax.sharding.Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh or None; got {mesh!r}")
    from .jax_mesh import MeshBackend

    return MeshBackend(mesh=mesh)


def hidden_from_compilers(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, which `torch.compile` will not enter. It would compile the pieces between the reads of values."""
    is_compiler_loaded = "torch._dynamo" in sys.modules
    return sys.modules["torch"].compiler.disable(function) if is_compiler_loaded else function
