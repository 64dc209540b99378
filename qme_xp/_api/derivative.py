"""The derivative of the minimal solvent, by the implicit function theorem.

Differentiating A X² + B X + C = 0 gives W dX + A dX X = −(dA X² + dB X + dC) with W = A X + B. Its transpose
is the same equation in Wᵀ, Aᵀ and Xᵀ. No symmetry is assumed, whichever step found X.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from qme_backends import HOST, Array, Backend

from .._accuracy.correction import correction
from .._equation.matrix import dense, each, epsilon, times, transposed
from .._equation.pencil import sylvester
from .._equation.problem import Units


def tangents(
    be: Backend,
    on_host: bool,
    coefficients: Sequence[Array],
    changes: Sequence[Array | None],
    X: Array,
    units: Units | None,
    success: Array,
) -> Array:
    """dX for the `changes` dA, dB and dC, of which None is zero. It is NaN for a failed member.

    A narrow gap costs the series its digits. With `on_host`, Schur forms take over there.
    """
    xp, (A, B, _), good = be.xp, coefficients, each(success)
    if units is not None:
        units = Units(*(xp.where(success[..., None] if v.ndim > success.ndim else success, v, 1.0) for v in units))
        A, B, X = units.coefficient(A, 1), units.coefficient(B, 0), units.solvent(X)
        changes = [None if M is None else units.coefficient(M, p) for M, p in zip(changes, (1, 0, -1), strict=True)]

    # A failed member is replaced by a harmless one, so that its NaN reaches only those who ask for its derivative.
    identity = be.eye(X.shape[-1], X.dtype)
    A, B, X = xp.where(good, A, 0.0), xp.where(good, B, identity), xp.where(good, X, identity / math.e)
    W = times(be, A, X) + B

    dA, dB, dC = changes
    dW = _total(None if dA is None else times(be, dA, X), dB)
    R = _total(None if dW is None else be.matmul(dW, X), None if dC is None else dense(be, dC))
    if R is None:
        return xp.zeros_like(X)

    def solve(A: Array, W: Array, X: Array, b: Array) -> Array:
        asked = xp.any(b != 0, axis=(-2, -1), keepdims=True)
        D, _, _, growth = correction(be, A, W, X, -b)
        if on_host:
            lossy = ~(growth * be.norm(D) <= epsilon(be, X) ** (-1 / 3) * be.norm(D))
            D = be.repair(lossy, lambda *arrays: be.on_host(_by_schur, arrays[-1], *arrays), (lossy, A, W, X, b), D)
        return xp.where(asked & ~good, math.nan, D)

    dX = be.linear_solve(
        partial(lambda W, A, X, D: be.matmul(W, D) + be.matmul(times(be, A, D), X), W, A, X),
        -R,
        lambda b: solve(A, W, X, b),
        lambda b: solve(transposed(A), W.mT, X.mT, b),
    )
    return dX if units is None else units.inverse().solvent(dX)


def _by_schur(wanted: np.ndarray, A: np.ndarray, W: np.ndarray, X: np.ndarray, b: np.ndarray) -> np.ndarray:
    D = np.zeros_like(b)
    for member in map(tuple, np.argwhere(wanted)):
        D[member] = sylvester(W[member], dense(HOST, A[member]), X[member], b[member])
    return D


def _total(first: Array | None, second: Array | None) -> Array | None:
    return second if first is None else first if second is None else first + second
