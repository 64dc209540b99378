"""A vibrating system with any damping, on the host."""

import numpy as np

from qme_backends import HOST

from .._engine import eigenpairs
from .._equation import companion as pencil
from .._linalg.staircase import without_infinite

_DESCRIBED_ORDER = 300  # above this, finding all roots is too long a wait for an error message
_SINGULAR = "the system is singular: some degree of freedom has no mass, damping or stiffness to determine its motion"


def finite_modes(M: np.ndarray, D: np.ndarray, K: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if (pairs := eigenpairs(M, D, K)) is None:
        raise np.linalg.LinAlgError(_SINGULAR)
    finite = np.isfinite(pairs.values)
    order = np.argsort(pairs.values[finite])
    values, vectors = pairs.values[finite][order], pairs.vectors[:, finite][:, order]
    if not (values.imag.any() or vectors.imag.any()):
        return values.real.astype(M.dtype), vectors.real.astype(M.dtype)
    return values.astype(dtype := np.result_type(M.dtype, np.complex64)), vectors.astype(dtype)


def describe(M: np.ndarray, D: np.ndarray, K: np.ndarray) -> str:
    """A sentence on what the roots are, followed by a space."""
    if len(M) > _DESCRIBED_ORDER:
        return ""
    with HOST.scope():
        pairs = eigenpairs(M, D, K)
    if pairs is None:
        return f"{_SINGULAR.capitalize()}. "
    values = pairs.values[np.isfinite(pairs.values)]
    noise = 10 * np.finfo(M.dtype).eps ** 0.5 * np.abs(values)  # rounding splits a double root by about √eps
    counts = {
        "are missing, as M is singular": 2 * len(M) - len(values),
        "swing": np.sum(np.abs(values.imag) > noise),
        "grow": np.sum(values.real > noise + np.finfo(M.dtype).eps * np.abs(values).max(initial=0)),
    }
    facts = " and ".join(f"{count} {words}" for words, count in counts.items() if count)
    return f"Of its {2 * len(M)} modes, {facts}. " if facts else "All of its roots are real, and none is positive. "


def first_order(M: np.ndarray, D: np.ndarray, K: np.ndarray, x0: np.ndarray, v0: np.ndarray) -> list[np.ndarray]:
    """Z, w and U with x(t) = U exp(Z t) w. The infinite roots, which are the constraints, have been taken out."""
    _, scaled, units = pencil.balanced(M, D, K)
    assert units is not None
    if pencil.is_singular(*scaled[:3]):
        raise np.linalg.LinAlgError(_SINGULAR)
    left, right, stairs = without_infinite(*pencil.companion(*scaled[:3]))
    Z, state = np.linalg.solve(right, left), np.r_[x0 / units.columns, v0 / units.columns / units.roots][:, None]
    shapes = np.eye(len(Z))
    for stair in stairs:
        state = stair.Z[:, len(stair.R) :].T @ state
    for stair in reversed(stairs):
        shapes = stair.lifted(shapes, shapes @ Z)
    if not len(Z):  # nothing can move
        Z, state, shapes = np.zeros((1, 1)), np.zeros((1, 1)), np.zeros((2 * len(M), 1))
    return [x.astype(M.dtype) for x in (Z * units.roots, state, units.columns[:, None] * shapes[: len(M)])]
