"""The check of a few eigenpairs of a sparse quadratic: the backward error of each, from the coefficients."""

import numpy as np

from qme_backends import HOST

from .._batch import Status, grant
from .._linalg import EPS, unit_columns
from .check import MOST_ROUNDINGS, normwise_errors, rounding_level
from .sparse_quadratic import SparseQuadratic
from .staircase import Pairs

_LONGEST_ROW = 1000  # rounding grows with the length of a row, which in a sparse matrix does not follow its order
_ROUNDING = 8 * EPS  # terms that are this small against the others could be anything
_NEARLY_REAL = 1e-6  # rounding moves a double root off the axis by less than this share


def limit(n: int) -> float:
    return MOST_ROUNDINGS * rounding_level(min(n, _LONGEST_ROW))


def judge_few(
    given: SparseQuadratic, scaled: SparseQuadratic, columns: np.ndarray, pairs: Pairs
) -> tuple[Status, float]:
    """The status of pairs of the `scaled` quadratic, and their largest backward error in it and in the `given` one."""
    error = normwise_errors(scaled, pairs, np.inf).max()
    if scaled is not given:
        in_given_units = Pairs(pairs.values, unit_columns(columns[:, None] * pairs.vectors))
        error = max(error, normwise_errors(given, in_given_units, np.inf).max())
    status = grant(HOST, error <= limit(given.order), Status.INACCURATE)
    return Status(status), float(error)


def is_on_a_root(local: SparseQuadratic, x: np.ndarray) -> bool:
    """Whether x shows that zero is a root, as far as rounding lets one tell."""
    return not _length(local.C @ x) > _ROUNDING * _length(abs(local.C) @ np.abs(x))


def tidied(quadratic: SparseQuadratic, pairs: Pairs) -> Pairs:
    """With roots that only rounding keeps from zero, or from the real axis, put there."""
    A, B, C = quadratic
    values = pairs.values.astype(complex)
    vectors = pairs.vectors.astype(complex)
    for k in np.flatnonzero(np.isfinite(values)):
        z = values[k]
        x = vectors[:, k]
        if abs(z) ** 2 * _length(A @ x) + abs(z) * _length(B @ x) <= EPS * _length(abs(C) @ np.abs(x)):
            values[k] = 0
        if quadratic.is_real and z.imag != 0 and abs(values[k].imag) <= _NEARLY_REAL * abs(z):
            # The parts of a conjugate pair's vector are two vectors of a double root, unless it has only one.
            parts = np.c_[x.real, x.imag] if z.imag < 0 else np.c_[x.imag, x.real]
            fits = normwise_errors(quadratic, Pairs(np.full(2, values[k].real), parts), np.inf) <= limit(len(x))
            if fits.any():
                vectors[:, k] = parts[:, fits.argmax()]
                values[k] = values[k].real
    return Pairs(values, vectors)


def _length(x: np.ndarray) -> float:
    return float(np.abs(x).max())
