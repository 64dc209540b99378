"""The action of a matrix exponential on one vector at many times, on the host."""

import math

import numpy as np

from .._linalg import dot

_STEP_BITS = 4  # a step h has ‖h Z‖ ≤ 2⁻⁴
_TAYLOR_TERMS = 9  # and then the first term left out is below the rounding of the first


def propagate(Z: np.ndarray, vector: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The columns exp(Z tⱼ) vector, for times t ≥ 0.

    Each time is a whole number of short steps and a rest. The rest is taken by a Taylor series, and the steps by the
    squares of exp(h Z), one for each binary digit. This needs no basis of eigenvectors. The squares are kept as their
    differences from the identity, which would otherwise swallow the rates of slow coordinates beside fast ones.
    """
    columns = np.repeat(vector[:, None], len(times), axis=1)
    norm = np.abs(Z).sum(axis=1).max(initial=0)
    if norm == 0:
        return columns
    _, bits = math.frexp(norm)
    step = np.ldexp(Z, -bits - _STEP_BITS)
    counts = np.ldexp(times, bits + _STEP_BITS)
    is_countable = np.isfinite(counts)
    rests, steps = np.modf(np.where(is_countable, counts, 0))

    columns = columns + _change(step, columns, rests)
    change = _change(step, np.eye(len(Z)), 1.0)
    while np.any(steps > 0):
        is_odd = steps % 2 == 1
        columns[:, is_odd] += dot(change, columns[:, is_odd])
        steps = np.floor(steps / 2)
        change = 2 * change + dot(change, change)
    return np.where(is_countable, columns, np.nan)


def _change(Z: np.ndarray, columns: np.ndarray, t: np.ndarray | float) -> np.ndarray:
    """(exp(Z t) − I) columns."""
    total = np.zeros_like(columns)
    for k in range(_TAYLOR_TERMS, 0, -1):
        total = dot(Z, columns + total) * (t / k)
    return total
