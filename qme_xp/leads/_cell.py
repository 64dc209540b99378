"""One energy's equation on the host, in units in which a hard wall or a weak link is like any other site."""

import numpy as np

from .._batch import memory
from .._linalg import exponents, ruiz_scaling
from ._check_subspace import Cell
from ._layers import Coefficients


def require_room_for_modes(n: int) -> None:
    memory.require_on_host(n, "finding a lead's modes", 2 * memory.SCHUR_MATRICES, is_complex=True)


def scaled_cell(coefficients: Coefficients) -> Cell:
    """By Ruiz's iteration. Rows and columns share their units, which keeps the current and the unit circle."""
    V, B, C = (np.asarray(M, complex) for M in coefficients)
    sizes = np.maximum(np.abs(B), np.maximum(np.abs(V), np.abs(C)))
    sizes = np.maximum(sizes, sizes.T)
    i, j = np.nonzero(sizes)
    units = np.ldexp(1.0, ruiz_scaling(len(B), i, j, exponents(sizes[i, j])).rows)
    V, B, C = (units[:, None] * M * units for M in (V, B, C))
    return Cell(V, B, C, units)
