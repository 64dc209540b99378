"""Take a result apart into named arrays, each with what a comparison has to know of it."""

import dataclasses
from collections.abc import Iterator
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .. import dsge, leads, qbd, vibration
from .._batch import Solution, SolveError, Status
from .._linalg import complex_of
from .._roots import Roots
from .._solve import Assessment, Certificate

# What may differ between right answers: the way there, and sentences that quote rounded numbers.
_IGNORED = {"iterations", "history", "failures"}
_RELATIVE = {"residual", "error"}  # they are shares of something already, and often nothing but rounding
_CODES: dict[str, type[IntEnum]] = {"status": Status, "verdict": dsge.Verdict}
# For each of our results, a field and how many axes it has for each member.
_MEMBERS: dict[type, tuple[str, int]] = {
    Solution: ("status", 0),
    dsge.Model: ("verdict", 0),
    leads.Lead: ("status", 0),
    leads.Modes: ("momenta", 1),
    qbd.Matrices: ("G", 2),
    qbd.Stationary: ("R", 2),
    vibration.Modes: ("eigenvalues", 1),
    Roots: ("values", 1),
    Assessment: ("error", 0),
    Certificate: ("ok", 0),
}
_ROOTS_OF = {
    "values": ("values",),
    "vectors": ("values", "momenta"),
    "eigenvalues": ("eigenvalues",),
    "eigenvectors": ("eigenvalues",),
}


class Field(NamedTuple):
    name: str
    values: np.ndarray
    batch_axes: int
    scale: np.ndarray | None = None  # against which each member's distance is measured, if not its own norm
    codes: type[IntEnum] | None = None
    roots: np.ndarray | None = None  # along the last axis, if these are roots or their vectors


def fields_of(result: Any, path: str = "") -> Iterator[Field]:
    if isinstance(result, SolveError):
        yield from fields_of(type(result).__name__ if result.solution is None else result.solution, path)
    elif isinstance(result, tuple(_MEMBERS)):
        yield from _of_ours(result, path)
    elif isinstance(result, dict):
        for key in sorted(result, key=str):
            yield from fields_of(result[key], f"{path}[{key!r}]")
    elif hasattr(result, "_fields") or dataclasses.is_dataclass(result):
        for name, value in _items(result).items():
            yield from fields_of(value, f"{path}.{name}".lstrip("."))
    elif isinstance(result, tuple | list):
        for k, item in enumerate(result):
            yield from fields_of(item, f"{path}[{k}]")
    elif result is not None:
        values = _as_array(result)
        yield Field(path or "result", values, batch_axes=max(0, values.ndim - 2))


def _items(result: Any) -> dict[str, Any]:
    names = result._fields if hasattr(result, "_fields") else [field.name for field in dataclasses.fields(result)]
    return {name: getattr(result, name) for name in names}


def _as_array(value: Any) -> np.ndarray:
    return value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)


def _in_common_form(modes: vibration.Modes) -> vibration.Modes:
    """Complex, as traced code has them, and without the infinite roots that an eager call leaves out."""
    values, vectors = (part.astype(complex_of(part.dtype)) for part in map(np.asarray, modes))
    if values.ndim > 1:
        return vibration.Modes(values, vectors)
    return vibration.Modes(values[~np.isinf(values)], vectors[:, ~np.isinf(values)])


def _of_ours(result: Any, path: str) -> Iterator[Field]:
    if isinstance(result, vibration.Modes):
        result = _in_common_form(result)
    items = {name: value for name, value in _items(result).items() if value is not None and name not in _IGNORED}
    anchor, own_axes = next(found for kind, found in _MEMBERS.items() if isinstance(result, kind))
    batch_axes = np.ndim(items[anchor]) - own_axes
    for name, value in items.items():
        values = _as_array(value)
        if "success" in items and values.dtype.kind in "fc":
            # Of a member that failed, an eager call keeps the last iterate and a traced one keeps nothing.
            success = np.asarray(items["success"])
            if values.shape[:batch_axes] == success.shape:
                values = np.where(np.expand_dims(success, tuple(range(batch_axes, values.ndim))), values, np.nan)

        scale = np.ones(values.shape) if name in _RELATIVE else None
        if name == "drift":  # it is a difference of rates, and may be zero
            scale = np.abs(items["U"]).max(axis=(-2, -1))
        roots = next((items[key] for key in _ROOTS_OF.get(name, ()) if key in items), None)
        yield Field(f"{path}.{name}".lstrip("."), values, batch_axes, scale, _CODES.get(name), roots)
