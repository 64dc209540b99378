"""Carry the verifier's word from the windows of a banded problem over to the whole.

The verifier has bounded each window's error. The whole X has the same error if its residual is as small, and if the
correction equation acts on it as on the windows. That is so when the powers of X and of P = −(A X + B)⁻¹ A vanish
together before they have spread across a window, and do so at one radius for all windows.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from qme_backends import HOST, Array, Backend

from .._equation.band import Band, bandwidth
from .._equation.matrix import each

_SQUARINGS = 20
_ROWS = 128


class Gap(NamedTuple):
    inner: float  # a bound above the moduli of the windows' own roots
    outer: float  # and one below those of their other roots
    local: bool


def local_gap(be: Backend, A: Array, B: Array, C: Array, X: Array, sharp: bool) -> Gap:
    """By ‖Mᵐ‖^(1/m) ≥ ρ(M), for m = 1, 2, 4, ... until the gap shows, or to the end if it is to be `sharp`."""
    with be.scope():
        powers, logs, local, shown = be.run(_operators, None, A, B, X), np.zeros((2, X.shape[0])), True, False
        for k in range(_SQUARINGS):
            powers, report = be.run(_normalised, bool(k), powers)
            sizes, far = be.to_host(report).astype(float)
            logs = logs + np.log(sizes) / 2**k
            if not shown:
                shown = bool(np.all(logs.sum(axis=0) * 2**k < math.log(0.5)))
                local &= bool(np.all((far < 0.1) | (logs.sum(axis=0) == -np.inf)))
            if shown and not sharp:
                break
        return Gap(math.exp(logs[0].max()), float(np.exp(-logs[1].max())), local)


def _operators(be: Backend, _: None, A: Array, B: Array, X: Array) -> Array:
    return be.xp.stack([X, be.factor(be.matmul(A, X) + B)(A)])


def _normalised(be: Backend, square: bool, powers: Array) -> tuple[Array, Array]:
    """The next powers at norm one, their norms before, and their norms far from the diagonal."""
    xp, steps = be.xp, be.arange(powers.shape[-1])
    powers = be.matmul(powers, powers) if square else powers
    sizes = be.norm_inf(powers)
    powers = powers / each(xp.where(sizes > 0, sizes, 1.0))
    far = be.norm_inf(xp.where(2 * xp.abs(steps[:, None] - steps) > powers.shape[-1], powers, 0.0))
    return powers, xp.stack([sizes, far])


def whole_residual(band: Band, X: Any) -> Any:
    """NRes of the whole X, from dense pieces of a few rows each."""
    (A, B, C, reach, _), n = band, X.shape[0]
    width = bandwidth(X)
    r, x = [], []
    with HOST.scope():
        for first in range(0, n, _ROWS):
            margins = (0, reach, reach + width, reach + 2 * width)
            rows, close, near, far = (slice(max(first - k, 0), min(first + _ROWS + k, n)) for k in margins)
            piece, top, left = _piece(X, near, far), close.start - near.start, near.start - far.start
            middle = piece[top : top + close.stop - close.start, left : left + len(piece)]
            W = HOST.matmul(_piece(A, rows, close), middle) + _piece(B, rows, near)
            r.append(HOST.norm_inf(HOST.matmul(W, piece) + _piece(C, rows, far)))
            x.append(HOST.norm_inf(middle))
        a, b, c = (abs(M).sum(axis=1).max() for M in (A, B, C))
        return np.max(r) and np.max(r) / (np.max(x) * (a * np.max(x) + b) + c)


def _piece(M: Any, rows: slice, columns: slice) -> np.ndarray:
    """Dense rows of a CSR matrix, all of whose entries lie in `columns`."""
    pointers, width = M.indptr[rows.start : rows.stop + 1], columns.stop - columns.start
    piece, entries = np.zeros((len(pointers) - 1) * width, M.dtype), slice(pointers[0], pointers[-1])
    origins = np.arange(-columns.start, len(piece) - columns.start, width)
    piece[np.repeat(origins, pointers[1:] - pointers[:-1]) + M.indices[entries]] = M.data[entries]
    return piece.reshape(-1, width)
