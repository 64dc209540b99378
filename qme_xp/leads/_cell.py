"""One energy's equation on the host, in units in which a hard wall or a weak link is like any other site."""

import numpy as np

from qme_backends import HOST

from .._batch import memory
from ._check_subspace import Cell
from ._layers import Coefficients

_MAX_SWEEPS = 16  # each halves the exponents that are left, and those have eleven bits

_MODES_MATRICES = 90  # complex ones, in double precision


def require_room_for_modes(n: int) -> None:
    memory.require_matrices(HOST, _MODES_MATRICES, (n, n), np.dtype(complex).itemsize, "finding a lead's modes")


def scaled_cell(coefficients: Coefficients) -> Cell:
    """By Ruiz's iteration. Rows and columns share their units, which keeps the current and the unit circle."""
    V, B, C = (np.asarray(M, complex) for M in coefficients)
    sizes = np.maximum(np.abs(B), np.maximum(np.abs(V), np.abs(C)))
    sizes = np.maximum(sizes, sizes.T)
    units = np.ones(len(B))
    for _ in range(_MAX_SWEEPS):
        largest = (sizes * units).max(axis=1) * units
        factors = HOST.power_of_two(np.sqrt(2 * largest))  # one, for a row between ½ and 2
        if np.all(factors == 1):
            break
        units = units / factors
    V, B, C = (units[:, None] * M * units for M in (V, B, C))
    return Cell(V, B, C, units)
