"""The derivative of the minimal solvent, by the implicit function theorem.

Differentiating A X² + B X + C = 0 gives W dX + A dX X = −(dA X² + dB X + dC) with W = A X + B. Its transpose
is the same equation in Wᵀ, Aᵀ and Xᵀ. No symmetry is assumed, whichever step found X.
"""

import math
from collections.abc import Sequence

from qme_backends import Array, Backend

from ._correction import correction
from ._equation import Units
from ._matrix import dense, each, times, transposed


def tangents(
    be: Backend,
    coefficients: Sequence[Array],
    changes: Sequence[Array | None],
    X: Array,
    units: Units | None,
    success: Array,
) -> Array:
    """dX for the `changes` dA, dB and dC, of which None is zero. It is NaN for a failed member."""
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
        return xp.where(asked & ~good, math.nan, correction(be, A, W, X, -b).D)

    dX = be.linear_solve(
        lambda D: be.matmul(W, D) + be.matmul(times(be, A, D), X),
        -R,
        lambda b: solve(A, W, X, b),
        lambda b: solve(transposed(A), W.mT, X.mT, b),
    )
    return dX if units is None else units.inverse().solvent(dX)


def _total(first: Array | None, second: Array | None) -> Array | None:
    return second if first is None else first if second is None else first + second
