"""The installed libraries and their devices, and a call on each."""

import importlib.util
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from numbers import Number
from typing import Any

import numpy as np
import scipy.sparse

from qme_backends import backend_of, map_arrays

from .._batch import SolveError

Call = Callable[[Callable[..., Any], list[Any]], Any]
"""It moves the NumPy arrays among the arguments to a device, calls the function there, and brings the result back."""


class Unsupported(TypeError):
    """A backend cannot take the dtype, or cannot trace the function."""


@dataclass(frozen=True, repr=False)
class Runner:
    """One library on one device."""

    name: str
    _call: Call = field(compare=False)

    def run(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """``function(*arrays)`` on this backend, with NumPy arrays in its result.

        The arrays keep their dtypes. It raises `TypeError` if the backend cannot take one or trace the function.
        """
        try:
            return self._call(function, _as_arguments(arrays))
        except SolveError as failure:
            failure.solution = _on_host(failure.solution)
            raise

    def __repr__(self) -> str:
        return self.name


def backends() -> list[Runner]:
    """The installed libraries and their devices, NumPy first.

    Returns
    -------
    list
        Each item has a `name`: ``"numpy"``, ``"jax"``, ``"jax-jit"``, ``"torch"`` or ``"cupy"``, with ``":1"`` and
        so on for further devices. Its ``run(function, *arrays)`` moves NumPy arrays there, calls the function, and
        returns the result with NumPy arrays in it.

    Examples
    --------
    >>> backends()[0].name
    'numpy'
    """
    return [runner for library in _LIBRARIES for runner in _runners(library)]


def chosen(wanted: Iterable[Any] | None) -> list[Runner]:
    """For names or runners, each once and NumPy first. Only the libraries that are named are imported."""
    if wanted is None:
        return backends()
    runners = [
        _named(each) if isinstance(each, str) else each for each in ([wanted] if isinstance(wanted, str) else wanted)
    ]
    return sorted({runner.name: runner for runner in runners}.values(), key=lambda runner: runner.name != "numpy")


def _named(name: str) -> Runner:
    library, _, _ = name.partition(":")
    if library not in _LIBRARIES:
        raise ValueError(f"a backend must be one of {', '.join(map(repr, _LIBRARIES))}; got {name!r}")
    for runner in _runners(library):
        if runner.name == name:
            return runner
    raise ValueError(f"backend {name!r} is not installed, or has no such device")


def _runners(library: str) -> list[Runner]:
    if importlib.util.find_spec(library.removesuffix("-jit")) is None:
        return []
    return [Runner(f"{library}:{k}" if k > 0 else library, call) for k, call in enumerate(_LIBRARIES[library]())]


def _as_arguments(arrays: tuple[Any, ...]) -> list[Any]:
    """Copies, which the function may write to. Numbers stay as they are, unless only they could choose the backend."""
    arguments = [np.array(x) if _spells_an_array(x) else x for x in map(_on_host, arrays)]
    leaves = _leaves(arguments)
    if len(leaves) > 0 and all(isinstance(x, int | float | complex) for x in leaves):
        return _map_leaves(np.array, arguments)
    if not any(hasattr(x, "dtype") for x in leaves):
        raise ValueError(
            "pass the function's arrays as arguments, alone or in dicts, tuples and lists: "
            "without any it would run on NumPy every time"
        )
    return _map_leaves(lambda x: np.array(x) if isinstance(x, np.ndarray | np.generic) else x, arguments)


def _spells_an_array(x: Any) -> bool:
    """Whether it is nested lists or tuples of plain numbers."""
    return type(x) in (list, tuple) and all(isinstance(item, Number) or _spells_an_array(item) for item in x)


def _moved(move: Callable[[np.ndarray], Any], arguments: list[Any]) -> list[Any]:
    def of_leaf(x: Any) -> Any:
        x = x.toarray() if scipy.sparse.issparse(x) else x
        return move(x) if isinstance(x, np.ndarray) else x

    return _map_leaves(of_leaf, arguments)


def _on_host(result: Any) -> Any:
    def of_leaf(x: Any) -> Any:
        return backend_of(x).to_host(x) if hasattr(x, "dtype") and not scipy.sparse.issparse(x) else x

    return _map_leaves(of_leaf, result)


def _map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    """As `map_arrays`, and through dicts and lists too."""

    def of_node(x: Any) -> Any:
        if isinstance(x, dict):
            return {key: _map_leaves(function, value) for key, value in x.items()}
        if isinstance(x, list):
            return [_map_leaves(function, item) for item in x]
        return function(x)

    return map_arrays(of_node, tree)


def _leaves(tree: Any) -> list[Any]:
    leaves: list[Any] = []
    _map_leaves(leaves.append, tree)
    return leaves


def _require_dtypes(like: Any, arguments: list[Any]) -> None:
    """`like` is an array on the device."""
    info = backend_of(like).device_info
    for x in _leaves(arguments):
        if hasattr(x, "dtype") and x.dtype in (np.float64, np.complex128) and not info.has_double:
            raise Unsupported(f"{info.describe()} has no {x.dtype}")


def _numpy() -> list[Call]:
    return [lambda function, arguments: _on_host(function(*arguments))]


def _jax(*, is_jitted: bool) -> list[Call]:
    import jax

    def call(device: Any, function: Callable[..., Any], arguments: list[Any]) -> Any:
        # NumPy has double precision throughout, and JAX would drop it in silence.
        with jax.enable_x64(device.platform != "tpu"), jax.default_device(device):
            _require_dtypes(jax.device_put(0, device), arguments)
            arguments = _moved(partial(jax.device_put, device=device), arguments)
            return _on_host(_jitted(function, arguments) if is_jitted else function(*arguments))

    return [partial(call, device) for device in jax.local_devices()]


def _jitted(function: Callable[..., Any], arguments: list[Any]) -> Any:
    import jax

    leaves, structure = jax.tree.flatten(arguments)
    arrays = [x if isinstance(x, jax.Array) else None for x in leaves]
    constants = [None if isinstance(x, jax.Array) else x for x in leaves]

    def of_arrays(arrays: list[Any]) -> Any:
        merged = [constant if x is None else x for x, constant in zip(arrays, constants, strict=True)]
        return function(*jax.tree.unflatten(structure, merged))

    # A function that was jitted before finds its program again only if it is called itself.
    program, operands = (function, arguments) if all(x is not None for x in arrays) else (of_arrays, [arrays])
    try:
        jax.jit(program).trace(*operands)
    except (TypeError, ValueError, NotImplementedError, jax.errors.JAXIndexError) as error:
        raise Unsupported(f"the function cannot be traced: {str(error).splitlines()[0]}") from error
    return jax.jit(program)(*operands)


def _torch() -> list[Call]:
    import torch

    @contextmanager
    def default_dtype(dtype: Any) -> Iterator[None]:
        before = torch.get_default_dtype()
        torch.set_default_dtype(dtype)
        try:
            yield
        finally:
            torch.set_default_dtype(before)

    def call(device: Any, function: Callable[..., Any], arguments: list[Any]) -> Any:
        like = torch.empty(0, dtype=torch.float32, device=device)
        _require_dtypes(like, arguments)
        # Whole numbers are worked on in the default dtype, which in NumPy is double.
        with default_dtype(torch.float64 if backend_of(like).device_info.has_double else torch.float32):
            return _on_host(function(*_moved(partial(torch.as_tensor, device=device), arguments)))

    accelerator = torch.accelerator.current_accelerator(check_available=True)
    if accelerator is None:
        return [partial(call, torch.device("cpu"))]
    return [partial(call, torch.device(accelerator.type, k)) for k in range(torch.accelerator.device_count())]


def _cupy() -> list[Call]:
    import cupy

    def call(device: int, function: Callable[..., Any], arguments: list[Any]) -> Any:
        with cupy.cuda.Device(device):
            return _on_host(function(*_moved(cupy.asarray, arguments)))

    count = cupy.cuda.runtime.getDeviceCount() if cupy.is_available() else 0
    return [partial(call, device) for device in range(count)]


_LIBRARIES: dict[str, Callable[[], list[Call]]] = {
    "numpy": _numpy,
    "jax": partial(_jax, is_jitted=False),
    "jax-jit": partial(_jax, is_jitted=True),
    "torch": _torch,
    "cupy": _cupy,
}
