"""Stein's equation D = P D Q + F, by doubling (Smith, 1968).

D is the sum of Pʲ F Qʲ over all j, and step k adds 2ᵏ terms. It is not backward stable, since the powers may grow
before they decay.
"""

import math
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from .._batch import nan_like
from .._linalg import (
    Doubled,
    LowRank,
    Powers,
    RankCompression,
    copied,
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


class _Limits(NamedTuple):
    small: float  # the size of the last powers. The terms left out have its square
    most_growth: float


def sum_series(
    be: Backend,
    P: Array | LowRank,
    F: Array,
    Q: Array | LowRank,
    active: Array | None = None,
    *,
    with_bound: bool = False,
    in_doubled_precision: bool = False,
    is_correction: bool = False,
) -> Series:
    """D for the `active` members. P and Q may differ in order.

    Plain squares lose the eigenvalues of a nearly defective matrix, which those in doubled precision keep.
    A correction needs only two thirds of the digits, and is given up where rounding would be amplified to its own size.
    It overwrites F.
    """
    eps = epsilon(be, F)
    limits = _Limits(eps ** (1 / 3), 1 / eps) if is_correction else _Limits(eps**0.5, math.inf)

    def start(P: Any, Q: Any) -> Powers:
        return Powers.start(
            be, P, Q, (F if is_correction else copied(F), scalars(be, F, 1.0) if with_bound else None), active
        )

    if in_doubled_precision:
        return _summed(be, start(*(Doubled(M, be.xp.zeros_like(M)) for M in (dense(be, P), dense(be, Q)))), limits)
    if isinstance(P, LowRank) and isinstance(Q, LowRank):
        return _on_the_factors(be, start(P, Q), limits)
    return _summed(be, start(dense(be, P), dense(be, Q)), limits, RankCompression.if_possible(be, F))


def _summed(be: Backend, start: Powers, limits: _Limits, compression: RankCompression | None = None) -> Series:
    def add(total: tuple[Array, Array | None], P: Array, Q: Array, size: Array) -> tuple[Array, Array | None]:
        D, bound = total
        if bound is not None:
            bound = bound * (1 + spectral_bound(be, P) * spectral_bound(be, Q))
        D += be.matmul(be.matmul(P, D), Q)
        return D, bound

    end = square_until_small(
        be, start, add, small=limits.small, most_growth=limits.most_growth, compression=compression
    )
    if isinstance(end.P, LowRank):
        return _on_the_factors(be, end, limits)
    D, bound = end.total
    converges = end.size <= limits.small
    D = be.xp.where(each(converges), D, nan_like(be, D))
    return Series(D, converges, end.log_ratio(be), end.growth, end.m, bound)


def _on_the_factors(be: Backend, so_far: Powers, limits: _Limits) -> Series:
    """With P = Up Vp and Q = Uq Vq, the terms that remain are Up (Vp Up)ʲ (Vp D Uq) (Vq Uq)ʲ Vq."""
    mul = be.matmul
    P = so_far.P
    Q = so_far.Q
    D, bound = so_far.total
    total = (mul(mul(P.right, D), Q.left), bound)
    rest = _summed(be, so_far._replace(P=mul(P.right, P.left), Q=mul(Q.right, Q.left), total=total), limits)
    rest = rest._replace(D=D + mul(P.left, mul(rest.D, Q.right)))
    if bound is None or rest.bound is None:
        return rest
    norms = math.prod(spectral_bound(be, M) for M in (*P, *Q))
    return rest._replace(bound=bound + norms * rest.bound)
