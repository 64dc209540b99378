"""A lead's contacts: the few directions in which a layer touches its neighbours, if its hopping has low rank."""

import numpy as np
import scipy.linalg

from qme_backends import HOST

from .. import _crossovers as crossovers
from .._linalg import adjoint, dot, epsilon, power_of_two

_MOST_CONTACTS = 0.5  # of the order
_NARROW_WIDTH = 32  # a sketch this wide costs next to nothing, so it is taken first
_SPARE_COLUMNS = 6  # that a random sketch needs beyond the rank
_ROUNDING = 32  # eps below which a singular value is rounding


def could_reduce(n: int) -> bool:
    return n >= crossovers.CONTACTS_MIN_ORDER


def touches_few_sites(H1: np.ndarray, S1: np.ndarray) -> bool:
    """Whether the zero rows and columns of the hopping show its low rank."""
    is_bond = (H1 != 0) | (S1 != 0)
    is_bond = is_bond.reshape(-1, *is_bond.shape[-2:]).any(axis=0)
    return bool(is_bond.any(axis=0).sum() + is_bond.any(axis=1).sum() <= _MOST_CONTACTS * len(is_bond))


def find_contacts(H1: np.ndarray, S1: np.ndarray) -> np.ndarray | None:
    """Orthonormal columns that span the ranges of H1, S1 and their adjoints: two for each rank of the hopping.

    Every member of a stack gets as many as the one that needs most. None if they are too many to be of use.
    """
    n = H1.shape[-1]
    if not could_reduce(n):
        return None
    most = int(_MOST_CONTACTS * n)
    widest = most + _SPARE_COLUMNS
    with HOST.scope():
        for width in sorted({min(_NARROW_WIDTH, widest), widest}):
            sketch = _sketch(H1, S1, width)
            U, values, _ = scipy.linalg.svd(sketch, full_matrices=False, check_finite=False)
            count = int(np.sum(values > _ROUNDING * epsilon(HOST, H1) * values[..., :1], axis=-1).max())
            if 0 < count <= width - _SPARE_COLUMNS:
                return U[..., :count]
    return None


def _sketch(H1: np.ndarray, S1: np.ndarray, width: int) -> np.ndarray:
    """Random combinations of the columns of each block and of its adjoint, whatever the block's size."""
    rng = np.random.default_rng(0)
    sketch = np.zeros((*H1.shape[:-1], width), H1.dtype)
    for M in (H1, S1):
        if M.any():
            level = M / power_of_two(HOST, np.abs(M).max(axis=(-2, -1), keepdims=True))
            forth, back = rng.standard_normal((2, M.shape[-1], width)).astype(M.dtype)
            sketch += dot(level, forth) + dot(adjoint(HOST, level), back)
    return sketch
