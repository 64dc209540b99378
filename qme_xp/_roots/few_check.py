"""The check of a few eigenpairs of a sparse quadratic: the backward error of each, from the coefficients."""

import numpy as np

from qme_backends import HOST

from .._batch import Status, grant
from .check import backward_limit, normwise_errors
from .sparse_quadratic import SparseQuadratic, null_errors
from .staircase import Pairs

_LONGEST_ROW = 1000  # rounding grows with the length of a row, which in a sparse matrix does not follow its order
_NEARLY_REAL = 1e-6  # rounding moves a double root off the axis by less than this share


def is_backward_stable(quadratic: SparseQuadratic, pairs: Pairs) -> np.ndarray:
    limit = backward_limit(min(quadratic.order, _LONGEST_ROW))
    errors = normwise_errors(quadratic, pairs, np.inf)
    # An infinite root has no forward error, so one large mass must not make the others look like none.
    is_infinite = np.isinf(pairs.values)
    if is_infinite.any():
        errors[is_infinite] = null_errors(quadratic.A, pairs.vectors[:, is_infinite])
    return errors <= limit


def judge_few(quadratic: SparseQuadratic, pairs: Pairs) -> Status:
    return Status(grant(HOST, is_backward_stable(quadratic, pairs).all(), Status.INACCURATE))


def with_real_double_roots(quadratic: SparseQuadratic, pairs: Pairs) -> Pairs:
    """With roots that only rounding keeps from the real axis put there."""
    values = pairs.values.astype(complex)
    vectors = pairs.vectors.astype(complex)
    is_nearly_real = (values.imag != 0) & (np.abs(values.imag) <= _NEARLY_REAL * np.abs(values)) & quadratic.is_real
    for k in np.flatnonzero(is_nearly_real):
        x = vectors[:, k]
        # The parts of a conjugate pair's vector are two vectors of a double root, unless it has only one.
        parts = np.c_[x.real, x.imag] if values[k].imag < 0 else np.c_[x.imag, x.real]
        fits = is_backward_stable(quadratic, Pairs(np.full(2, values[k].real), parts))
        if fits.any():
            part = parts[:, fits.argmax()]
            vectors[:, k] = part / np.linalg.norm(part)
            values[k] = values[k].real
    return Pairs(values, vectors)
