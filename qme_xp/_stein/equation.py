"""The linear equation W D + A D Q = F. It is Stein's where W = I, and it is that of every derivative."""

from itertools import chain
from typing import NamedTuple

from qme_backends import Array, Backend

from .._linalg import (
    FULL_GAIN,
    LowRank,
    compensated_sum,
    exact_terms,
    is_single,
    slicing,
    times,
    times_right,
    to_double,
    transposed,
)


class Linear(NamedTuple):
    """The left side, for arrays of one batch shape and dtype."""

    W: Array | None  # None is the identity
    A: Array | LowRank
    Q: Array | LowRank

    def transposed(self) -> "Linear":
        return Linear(None if self.W is None else self.W.mT, transposed(self.A), transposed(self.Q))


class Terms(NamedTuple):
    WD: Array
    ADQ: Array


def terms_of(be: Backend, left: Linear, D: Array) -> Terms:
    WD = D if left.W is None else be.matmul(left.W, D)
    return Terms(WD, times(be, left.A, times_right(be, D, left.Q)))


def exact_stein_residual(be: Backend, left: Linear, F: Array, D: Array) -> Array:
    """F − D − A D Q, rounded only at the end. It is for Stein's equation, with dense A and Q."""
    _, A, Q = left
    if is_single(be, D) and be.device_info.has_double:
        A, Q, F, wide = (to_double(be, M) for M in (A, Q, F, D))
        return be.xp.astype(F - wide - be.matmul(be.matmul(A, wide), Q), D.dtype)
    AD = compensated_sum(be.xp.zeros_like(D), exact_terms(be, A, D, slicing(be, D, FULL_GAIN)))
    residual = compensated_sum(-F, chain([D], exact_terms(be, AD.high, Q, slicing(be, Q, FULL_GAIN))))
    return -(residual.high + (residual.low + be.matmul(AD.low, Q)))
