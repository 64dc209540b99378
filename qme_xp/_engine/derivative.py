"""The derivative of the minimal solvent, by the implicit function theorem.

Differentiating A X² + B X + C = 0 gives W dX + A dX X = −(dA X² + dB X + dC) with W = A X + B. Its transpose
is the same equation in Wᵀ, Aᵀ and Xᵀ. No symmetry is assumed, whichever step found X.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from qme_backends import HOST, Array, Backend

from .._accuracy.correction import newton_series
from .._equation.problem import Units
from .._linalg.dtypes import epsilon
from .._linalg.matrix import dense, times, transposed
from .._linalg.members import for_each_member
from .._linalg.pencil import sylvester
from .._linalg.scalars import each


def tangents(
    be: Backend,
    may_use_host: bool,
    coefficients: Sequence[Array],
    changes: Sequence[Array | None],
    X: Array,
    units: Units | None,
    success: Array,
) -> Array:
    """dX for the `changes` dA, dB and dC, of which None is zero. It is NaN for a failed member.

    A narrow gap costs the series its digits. Schur forms on the host take over there, if they may.
    """
    xp = be.xp
    A, B, _ = coefficients
    dA, dB, dC = changes
    if units is not None:
        units = _harmless(be, units, success)
        A = units.coefficient(A, 1)
        B = units.coefficient(B, 0)
        X = units.solvent(X)
        dA = None if dA is None else units.coefficient(dA, 1)
        dB = None if dB is None else units.coefficient(dB, 0)
        dC = None if dC is None else units.coefficient(dC, -1)

    # A failed member is replaced by a harmless one, so that its NaN reaches only those who ask for its derivative.
    good = each(success)
    identity = be.eye(X.shape[-1], X.dtype)
    A = xp.where(good, A, 0.0)
    X = xp.where(good, X, identity / math.e)
    W = times(be, A, X) + xp.where(good, B, identity)

    dW = _total(None if dA is None else times(be, dA, X), dB)
    R = _total(None if dW is None else be.matmul(dW, X), None if dC is None else dense(be, dC))
    if R is None:
        return xp.zeros_like(X)

    def on_host(wanted: Array, operands: tuple[Array, ...], D: Array) -> Array:
        return for_each_member(be, wanted, _by_schur, operands, D)

    def solve(A: Array, W: Array, X: Array, b: Array) -> Array:
        series = newton_series(be, A, W, X, -b)
        D = series.D
        if may_use_host:
            is_lossy = ~(series.growth * be.norm(D) <= epsilon(be, X) ** (-1 / 3) * be.norm(D))
            D = be.repair(is_lossy, on_host, (is_lossy, (A, W, X, b), D), D)
        is_asked = xp.any(b != 0, axis=(-2, -1), keepdims=True)
        return xp.where(is_asked & ~good, math.nan, D)

    dX = be.linear_solve(
        partial(lambda W, A, X, D: be.matmul(W, D) + be.matmul(times(be, A, D), X), W, A, X),
        -R,
        lambda b: solve(A, W, X, b),
        lambda b: solve(transposed(A), W.mT, X.mT, b),
    )
    return dX if units is None else units.inverse().solvent(dX)


def _harmless(be: Backend, units: Units, success: Array) -> Units:
    return Units(
        rows=be.xp.where(success[..., None], units.rows, 1.0),
        columns=be.xp.where(success[..., None], units.columns, 1.0),
        roots=be.xp.where(success, units.roots, 1.0),
    )


def _by_schur(A: np.ndarray, W: np.ndarray, X: np.ndarray, b: np.ndarray) -> np.ndarray:
    return sylvester(W, dense(HOST, A), X, b)


def _total(first: Array | None, second: Array | None) -> Array | None:
    if first is None:
        return second
    return first if second is None else first + second
