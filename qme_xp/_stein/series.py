"""Stein's equation D = P D Q + F, by doubling (Smith, 1968).

D is the sum of Pʲ F Qʲ over all j, and step k adds 2ᵏ terms. It is not backward stable, since the powers may grow
before they decay.
"""

import math
from typing import NamedTuple

from qme_backends import Array, Backend

from .._batch import nan_like
from .._linalg import (
    Doubled,
    LowRank,
    Powers,
    RankCompression,
    dense,
    each,
    epsilon,
    scalars,
    spectral_bound,
    square_until_small,
)


class Series(NamedTuple):
    D: Array  # NaN unless `converges`
    converges: Array  # whether ρ(P) ρ(Q) < 1 was shown
    log_ratio: Array  # an upper bound on log(ρ(P) ρ(Q)), sharp where that is zero
    growth: Array  # about Σ ‖Pʲ‖ ‖Qʲ‖ over j ≥ 1: how much the equation amplifies
    terms: Array  # half of those that were summed
    bound: Array | None  # on ‖D‖ / ‖F‖ for any F, if it was asked for


def sum_series(
    be: Backend,
    P: Array | LowRank,
    F: Array,
    Q: Array | LowRank,
    active: Array | None = None,
    *,
    with_bound: bool = False,
    in_doubled_precision: bool = False,
) -> Series:
    """D for the `active` members. P and Q may differ in order.

    Plain squares lose the eigenvalues of a nearly defective matrix, which those in doubled precision keep.
    """
    total = (F, scalars(be, F, 1.0) if with_bound else None)
    if in_doubled_precision:
        P, Q = (Doubled(M, be.xp.zeros_like(M)) for M in (dense(be, P), dense(be, Q)))
        return _summed(be, Powers.start(be, P, Q, total, active))
    if isinstance(P, LowRank) and isinstance(Q, LowRank):
        return _on_the_factors(be, Powers.start(be, P, Q, total, active))
    start = Powers.start(be, dense(be, P), dense(be, Q), total, active)
    return _summed(be, start, RankCompression.if_possible(be, F))


def _summed(be: Backend, start: Powers, compression: RankCompression | None = None) -> Series:
    def add(total: tuple[Array, Array | None], P: Array, Q: Array) -> tuple[Array, Array | None]:
        D, bound = total
        if bound is not None:
            bound = bound * (1 + spectral_bound(be, P) * spectral_bound(be, Q))
        return D + be.matmul(be.matmul(P, D), Q), bound

    F, _ = start.total
    vanished = math.sqrt(epsilon(be, F))  # the terms left out after such a step are of size eps
    end = square_until_small(be, start, add, small=vanished, compression=compression)
    if isinstance(end.P, LowRank):
        return _on_the_factors(be, end)
    D, bound = end.total
    converges = end.size <= vanished
    D = be.xp.where(each(converges), D, nan_like(be, D))
    return Series(D, converges, end.log_ratio(be), end.growth, end.m, bound)


def _on_the_factors(be: Backend, so_far: Powers) -> Series:
    """With P = Up Vp and Q = Uq Vq, the terms that remain are Up (Vp Up)ʲ (Vp D Uq) (Vq Uq)ʲ Vq."""
    mul = be.matmul
    P = so_far.P
    Q = so_far.Q
    D, bound = so_far.total
    total = (mul(mul(P.right, D), Q.left), bound)
    rest = _summed(be, so_far._replace(P=mul(P.right, P.left), Q=mul(Q.right, Q.left), total=total))
    rest = rest._replace(D=D + mul(P.left, mul(rest.D, Q.right)))
    if bound is None or rest.bound is None:
        return rest
    norms = math.prod(spectral_bound(be, M) for M in (*P, *Q))
    return rest._replace(bound=bound + norms * rest.bound)
