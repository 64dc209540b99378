"""Stein's equation D = P D Q + F, by doubling (Smith, 1968).

D is the sum of Pʲ F Qʲ over all j, and step k adds 2ᵏ terms. The sum converges exactly when ρ(P) ρ(Q) < 1, so the
same loop is the test of that. It is not backward stable, since the powers may grow before they decay.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from qme_backends import Array, Backend

from .._batch import nan_like
from .._linalg import (
    Collapse,
    Doubled,
    Thin,
    dense,
    each,
    epsilon,
    exact_square,
    goes_on,
    is_worth_watching,
    levelling_factor,
    scalars,
    smallest_normal,
    spectral_bound,
)

NARROWEST_GAP = 1000  # in eps. Rounding alone can open a narrower one


def doubling_limit(eps: float) -> int:
    """The doublings after which powers have vanished across the narrowest gap that counts."""
    return round(math.log2(-math.log(eps) / (NARROWEST_GAP * eps)))


class Series(NamedTuple):
    D: Array  # NaN unless `converges`
    converges: Array  # whether ρ(P) ρ(Q) < 1 was shown
    log_ratio: Array  # an upper bound on log(ρ(P) ρ(Q)), sharp where that is zero
    growth: Array  # about Σ ‖Pʲ‖ ‖Qʲ‖ over j ≥ 1: how much the equation amplifies
    terms: Array  # half of those that were summed
    bound: Array | None  # on ‖D‖ / ‖F‖ for any F, if it was asked for


class _Sum(NamedTuple):
    squarings: Any  # a Python number, unless traced
    P: Array
    Q: Array
    D: Array
    active: Array
    size: Array  # ‖Pᵐ‖ ‖Qᵐ‖ at the last m that a member reached
    terms: Array  # that m
    growth: Array
    bound: Array | None
    level: Array  # P times this and Q over it are alike in norm
    lows: tuple[Array, Array] | None  # what the rounding of P and of Q has left out, if that is carried along
    thin: tuple[Thin, Thin] | None = None  # P and Q, once they have lost their rank


def sum_series(
    be: Backend,
    P: Array | Thin,
    F: Array,
    Q: Array | Thin,
    active: Array | None = None,
    *,
    with_bound: bool = False,
    is_careful: bool = False,
) -> Series:
    """D for the `active` members. P and Q may differ in order.

    A careful sum squares them in doubled precision. Plain squares lose the eigenvalues of a nearly defective matrix.
    """
    start = _Sum(
        squarings=0,
        P=P,
        Q=Q,
        D=F,
        active=scalars(be, F, True, be.xp.bool) if active is None else active,
        size=scalars(be, F, math.nan),
        terms=scalars(be, F, 0.5),
        growth=scalars(be, F, 0.0),
        bound=scalars(be, F, 1.0) if with_bound else None,
        level=scalars(be, F, 1.0),
        lows=None,
    )
    if isinstance(P, Thin) and isinstance(Q, Thin) and not is_careful:
        return _finish_thin(be, start, P, Q)
    start = start._replace(P=dense(be, P), Q=dense(be, Q))
    if is_careful:
        start = start._replace(lows=(be.xp.zeros_like(start.P), be.xp.zeros_like(start.Q)))
    return _finish(be, start)


def _finish(be: Backend, start: _Sum) -> Series:
    eps = epsilon(be, start.D)
    vanished = math.sqrt(eps)  # the terms left out after such a step are of size eps
    exploded = smallest_normal(be, start.D) ** -0.5  # the next squares would overflow
    limit = doubling_limit(eps)
    is_large = is_worth_watching(tuple(start.D.shape))
    watcher = Collapse(be) if is_large and be.can_read(start.P, start.Q, start.D) and start.squarings == 0 else None

    def add(old: _Sum) -> _Sum:
        """Twice as many terms. The squares for the next step wait until it is known to be needed."""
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
            level=levelling_factor(be, p, q),
        )
        if old.bound is None:
            return new
        return new._replace(bound=old.bound * (1 + spectral_bound(be, old.P) * spectral_bound(be, old.Q)))

    def double(old: _Sum) -> _Sum:
        new = _squared(be, old)
        if watcher is None or new.lows is not None:
            return add(new)
        largest = float(np.fmax.reduce(be.to_host(new.size), axis=None))
        thin = watcher.factors(largest, new.P, new.Q)
        return add(new) if thin is None else new._replace(thin=thin)

    def is_going(state: _Sum) -> Array:
        if state.thin is not None:
            return False
        return goes_on(be, state.active, state.squarings < limit)

    end = be.while_loop(is_going, double, add(start))
    if end.thin is not None:
        return _finish_thin(be, end, *end.thin)
    converges = end.size <= vanished
    D = be.xp.where(each(converges), end.D, nan_like(be, end.D))
    return Series(D, converges, be.xp.log(end.size) / end.terms, end.growth, end.terms, end.bound)


def _squared(be: Backend, old: _Sum) -> _Sum:
    level = each(old.level)
    if old.lows is None:
        return old._replace(P=_square(be, old.P * level), Q=_square(be, old.Q / level))
    low_of_P, low_of_Q = old.lows
    P = exact_square(be, Doubled(old.P * level, low_of_P * level))
    Q = exact_square(be, Doubled(old.Q / level, low_of_Q / level))
    return old._replace(P=P.high, Q=Q.high, lows=(P.low, Q.low))


def _square(be: Backend, M: Array) -> Array:
    return be.matmul(M, M)


def _finish_thin(be: Backend, so_far: _Sum, P: Thin, Q: Thin) -> Series:
    """With P = Up Vp and Q = Uq Vq, the terms that remain are Up (Vp Up)ʲ (Vp D Uq) (Vq Uq)ʲ Vq."""
    mul = be.matmul
    small = so_far._replace(P=mul(P.right, P.left), Q=mul(Q.right, Q.left), D=mul(mul(P.right, so_far.D), Q.left))
    rest = _finish(be, small._replace(thin=None))
    rest = rest._replace(D=so_far.D + mul(P.left, mul(rest.D, Q.right)))
    if rest.bound is None:
        return rest
    frame = math.prod(spectral_bound(be, M) for M in (*P, *Q))
    return rest._replace(bound=so_far.bound + frame * rest.bound)
