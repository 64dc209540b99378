"""A library's Array API namespace: whether it has enough of the standard, and quicker functions in it."""

from functools import partial
from types import ModuleType
from typing import Any

from .trees import Array

_OF_THE_NAMESPACE = """
__array_namespace_info__ asarray astype broadcast_to complex128 complex64 concat count_nonzero cumulative_sum finfo
float32 float64 isdtype nextafter nonzero real take where linalg
"""
_OF_LINALG = "cholesky diagonal eigh inv matrix_norm qr solve"
_LISTED = 4  # names in a message


def require_standard(xp: Any, array: Array) -> None:
    """Raise TypeError, with how to convert the array, if its library lacks what every solve uses."""
    attributes = ["device", "__dlpack__"]
    if getattr(array, "ndim", 0) > 1:
        attributes.append("mT")
    missing = [name for name in attributes if not hasattr(array, name)]
    missing += _missing_from(xp)
    if len(missing) == 0:
        return
    library, _, _ = type(array).__module__.partition(".")
    raise TypeError(
        f"{library} follows only part of the Array API, as it lacks {', '.join(missing[:_LISTED])}. Convert its arrays "
        "with numpy.asarray(x) or numpy.from_dlpack(x), or to CuPy, JAX or PyTorch; or add an adapter with "
        "qme_backends.register"
    )


def _missing_from(xp: Any) -> list[str]:
    missing = [name for name in _OF_THE_NAMESPACE.split() if not hasattr(xp, name)]
    if hasattr(xp, "linalg"):
        missing += [f"linalg.{name}" for name in _OF_LINALG.split() if not hasattr(xp.linalg, name)]
    return missing


def adapted(namespace: ModuleType, **replacements: Any) -> ModuleType:
    """A copy of a namespace, with other implementations of some of its functions."""
    copy = ModuleType(namespace.__name__)
    vars(copy).update(vars(namespace), __getattr__=partial(getattr, namespace), **replacements)
    return copy
