"""The check of a few eigenpairs of a sparse quadratic: the backward error of each, from the coefficients."""

import numpy as np

from qme_backends import HOST

from .._batch import Status, grant
from .._linalg import EPS
from .check import MOST_ROUNDINGS, rounding_level
from .sparse_quadratic import Evened, SparseQuadratic
from .staircase import Pairs

_LONGEST_ROW = 1000  # rounding grows with the length of a row, which in a sparse matrix does not follow its order
_ROUNDING = 8 * EPS  # terms that are this small against the others could be anything
_NEARLY_REAL = 1e-6  # rounding moves a double root off the axis by less than this share


def limit(n: int) -> float:
    return MOST_ROUNDINGS * rounding_level(min(n, _LONGEST_ROW))


def judge_few(given: SparseQuadratic, even: Evened, pairs: Pairs) -> tuple[Status, float]:
    """The status of pairs in even units, and their largest backward error in those and in the caller's."""
    error = backward_errors(even.quadratic, pairs).max()
    if even.quadratic is not given:
        error = max(error, backward_errors(given, Pairs(pairs.values, even.columns[:, None] * pairs.vectors)).max())
    status = grant(HOST, error <= limit(given.order), Status.INACCURATE)
    return Status(status), float(error)


def backward_errors(quadratic: SparseQuadratic, pairs: Pairs) -> np.ndarray:
    """In the ∞-norm, which unlike the 2-norm of a sparse matrix can be had exactly."""
    norms = quadratic.norms()
    return np.array([_error(quadratic, norms, z, x) for z, x in zip(pairs.values, pairs.vectors.T, strict=True)])


def _error(quadratic: SparseQuadratic, norms: list[float], z: complex, x: np.ndarray) -> float:
    a, b, c = norms
    A, B, C = quadratic
    if np.isinf(z):
        misfit = _length(A @ x)
        size = a
    else:
        misfit = _length((z * (A @ x) + B @ x) * z + C @ x)
        size = (abs(z) * a + b) * abs(z) + c
    length = _length(x)
    if not (0 < length < np.inf and misfit < np.inf):
        return np.inf
    return 0.0 if misfit == 0 else misfit / (size * length)


def is_on_a_root(local: SparseQuadratic, x: np.ndarray) -> bool:
    """Whether x shows that zero is a root, as far as rounding lets one tell."""
    return not _length(local.C @ x) > _ROUNDING * _length(abs(local.C) @ np.abs(x))


def tidied(quadratic: SparseQuadratic, pairs: Pairs) -> Pairs:
    """With roots that only rounding keeps from zero, or from the real axis, put there."""
    A, B, C = quadratic
    norms = quadratic.norms()
    values = pairs.values.astype(complex)
    vectors = pairs.vectors.astype(complex)
    for k in np.flatnonzero(np.isfinite(values)):
        z = values[k]
        x = vectors[:, k]
        if abs(z) ** 2 * _length(A @ x) + abs(z) * _length(B @ x) <= EPS * _length(abs(C) @ np.abs(x)):
            values[k] = 0
        if quadratic.is_real and z.imag != 0 and abs(values[k].imag) <= _NEARLY_REAL * abs(z):
            # The parts of a conjugate pair's vector are two vectors of a double root, unless it has only one.
            parts = (x.real, x.imag) if z.imag < 0 else (x.imag, x.real)
            fitting = [part for part in parts if _error(quadratic, norms, values[k].real, part) <= limit(len(x))]
            if len(fitting) > 0:
                vectors[:, k] = fitting[0]
                values[k] = values[k].real
    return Pairs(values, vectors)


def _length(x: np.ndarray) -> float:
    return float(np.abs(x).max())
