"""Finite-element models for the tests and the benchmarks."""

import numpy as np


def beam(elements):
    """M and K of a cantilever, whose entries are whole numbers."""
    k = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    m = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
    M, K = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for start in range(0, 2 * elements, 2):
        M[start : start + 4, start : start + 4] += m
        K[start : start + 4, start : start + 4] += k
    return M[2:, 2:], K[2:, 2:]
