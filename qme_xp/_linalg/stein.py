"""Stein's equation D = P D Q + F, by doubling (Smith, 1968).

D is the sum of Pʲ F Qʲ over all j, and step k adds 2ᵏ terms. The sum converges exactly when ρ(P) ρ(Q) < 1, so the
same loop is the test of that.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from qme_backends import Array, Backend

from .collapse import LOW_RANK_MIN_ORDER, Collapse
from .dtypes import epsilon
from .matrix import Thin
from .scalars import each, levelling_factor, scalars

_NARROWEST_GAP = 1000  # in eps. Rounding alone can open a narrower one


def doubling_limit(eps: float) -> int:
    """The doublings after which powers have vanished across the narrowest gap that counts."""
    return round(math.log2(-math.log(eps) / (_NARROWEST_GAP * eps)))


class Series(NamedTuple):
    D: Array  # NaN unless `converges`
    converges: Array  # whether ρ(P) ρ(Q) < 1 was shown
    log_ratio: Array  # an upper bound on log(ρ(P) ρ(Q)), sharp where that is zero
    growth: Array  # about Σ ‖Pʲ‖ ‖Qʲ‖ over j ≥ 1: how much the equation amplifies


class _Sum(NamedTuple):
    squarings: Any  # a Python number, unless traced
    P: Array
    Q: Array
    D: Array
    active: Array
    size: Array  # ‖Pᵐ‖ ‖Qᵐ‖ at the last m that a member reached
    terms: Array  # that m
    growth: Array
    thin: tuple[Thin, Thin] | None = None  # P and Q, once they have lost their rank


def sum_series(be: Backend, P: Array, F: Array, Q: Array, active: Array | None = None, squarings: int = 0) -> Series:
    """D for the `active` members. P and Q may differ in order, and may have been squared a few times already."""
    xp = be.xp
    eps = epsilon(be, Q)
    vanished = math.sqrt(eps)  # the terms left out after such a step are of size eps
    exploded = eps**-2
    limit = doubling_limit(eps)
    may_collapse = Q.shape[-1] >= LOW_RANK_MIN_ORDER and squarings == 0 and be.can_read(P, Q)
    watcher = Collapse(be) if may_collapse else None

    def double(old: _Sum) -> _Sum:
        p = be.norm(old.P)
        q = be.norm(old.Q)
        size = be.select(old.active, p * q, old.size)
        terms = be.select(old.active, 2 * old.terms, old.terms)
        new = old._replace(
            squarings=old.squarings + 1,
            D=old.D + be.matmul(be.matmul(old.P, old.D), old.Q),
            active=old.active & (size > vanished) & (size < exploded),
            size=size,
            terms=terms,
            growth=be.select(old.active, old.growth + terms * size, old.growth),
        )
        if not be.steady(be.perhaps(new.active), lambda: True):
            return new  # the last step needs no squares
        level = each(levelling_factor(be, p, q))
        new = new._replace(P=_square(be, old.P * level), Q=_square(be, old.Q / level))
        if watcher is None:
            return new
        largest = float(np.fmax.reduce(be.to_host(size), axis=None))
        return new._replace(thin=watcher.factors(largest, new.P, new.Q))

    def is_going(state: _Sum) -> Array:
        if state.thin is not None:
            return False
        return be.any(state.active) & (state.squarings < limit)

    start = _Sum(
        squarings=squarings,
        P=P,
        Q=Q,
        D=F,
        active=scalars(be, Q, True, xp.bool) if active is None else active,
        size=scalars(be, Q, math.nan),
        terms=scalars(be, Q, 2.0 ** (squarings - 1)),
        growth=scalars(be, Q, 0.0),
    )
    end = be.while_loop(is_going, double, start)
    converges = end.size <= vanished
    series = Series(end.D, converges, xp.log(end.size) / end.terms, end.growth)
    if end.thin is not None:
        return _finish_thin(be, series, end, *end.thin)
    return series._replace(D=xp.where(each(converges), end.D, math.nan))


def _square(be: Backend, M: Array) -> Array:
    return be.matmul(M, M)


def _finish_thin(be: Backend, so_far: Series, state: _Sum, P: Thin, Q: Thin) -> Series:
    """With P = Up Vp and Q = Uq Vq, the terms that remain are Up (Vp Up)ʲ (Vp D Uq) (Vq Uq)ʲ Vq."""
    mul = be.matmul
    small_F = mul(mul(P.right, so_far.D), Q.left)
    rest = sum_series(be, mul(P.right, P.left), small_F, mul(Q.right, Q.left), state.active, state.squarings)
    whole = so_far.D + mul(P.left, mul(rest.D, Q.right))
    return Series(
        D=be.xp.where(each(so_far.converges), so_far.D, whole),
        converges=so_far.converges | rest.converges,
        log_ratio=be.select(state.active, rest.log_ratio, so_far.log_ratio),
        growth=so_far.growth + rest.growth,
    )
