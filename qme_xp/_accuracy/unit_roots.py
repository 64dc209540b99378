"""Which variables the unit roots of a matrix reach, so far as its rounding lets that be told."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .verdict import Demand

_MATRIX_ROUNDING = 16  # in the matrix's own eps: the error that it is taken to have, relative to its norm


class Variables(NamedTuple):
    """One that is neither could not be told."""

    is_stationary: np.ndarray
    is_reached: np.ndarray


def sort_variables(T: np.ndarray, Z: np.ndarray, count: int, eps: float) -> Variables:
    """From a complex Schur form with its `count` unit roots first.

    A change E of the matrix turns their subspace by ‖E‖ / sep, where sep measures how far they are from the others.
    """
    n = len(T)
    loadings = np.linalg.norm(Z[:, :count], axis=1)
    if count in (0, n):
        return Variables(is_stationary=loadings == 0, is_reached=loadings > 0)
    is_unit = (np.arange(n) < count).astype(np.int32)
    *_, separation, _ = scipy.linalg.lapack.ztrsen(is_unit, T, Z, job="V", lwork=2 * count * (n - count))
    with np.errstate(divide="ignore"):
        doubt = _MATRIX_ROUNDING * eps * np.linalg.norm(T) / np.float64(separation)
    is_reached = loadings > doubt
    # A loading that the doubt could hide is taken for zero only where that is within the promise.
    return Variables(is_stationary=~is_reached & (doubt <= Demand(eps).promise), is_reached=is_reached)
