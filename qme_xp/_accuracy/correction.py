"""The linearised equation W D + A D X = −R, with W = A X + B.

Newton's method, refinement, the measured error and the derivatives all solve it. With P = −W⁻¹ A it reads
D − P D X = −W⁻¹ R, and D is the sum of Pʲ (−W⁻¹ R) Xʲ over all j. Doubling adds 2ᵏ terms at step k.

The roots that X leaves out are the reciprocals of P's eigenvalues. So the sum converges exactly when
ρ(P) ρ(X) < 1, which is to say when X is minimal: the same loop is the test of that.
"""

import math
from typing import NamedTuple

import numpy as np

from qme_backends import Array, Backend

from .._equation import collapse
from .._equation.matrix import balance, doubling_limit, each, epsilon, scalars, times_right


class Series(NamedTuple):
    D: Array  # NaN unless `minimal`
    minimal: Array  # whether ρ(P) ρ(X) < 1 was shown
    log_ratio: Array  # an upper bound on log(ρ(P) ρ(X)), sharp where the two radii tie
    growth: Array  # about Σ ‖Pʲ‖ ‖Xʲ‖ over j ≥ 1: how much the equation amplifies


class _Sum(NamedTuple):
    number: Array
    P: Array
    X: Array
    D: Array
    active: Array
    size: Array  # ‖Pᵐ‖ ‖Xᵐ‖ at the last m that a member reached
    terms: Array  # that m
    growth: Array


def correction(be: Backend, A: Array, W: Array, X: Array, R: Array, active: Array = None) -> Series:
    """Solve for D, for the `active` members."""
    inverse = -be.inv(W)
    P, first = times_right(be, inverse, A), be.matmul(inverse, R)
    del inverse
    return sum_series(be, P, first, X, active)


def sum_series(be: Backend, P: Array, first: Array, X: Array, active: Array = None, done: int = 0) -> Series:
    """The sum of Pʲ `first` Xʲ over all j. P and X may differ in order, and have been squared `done` times."""
    xp, mul, eps = be.xp, be.matmul, epsilon(be, X)
    enough, limit = math.sqrt(eps), doubling_limit(eps)
    watcher = collapse.Collapse(be) if X.shape[-1] >= collapse.MIN_ORDER and not done and be.can_read(P, X) else None
    thin: list = []

    def double(old: _Sum) -> _Sum:
        p, x = be.norm(old.P), be.norm(old.X)
        size, terms = be.select(old.active, p * x, old.size), be.select(old.active, 2 * old.terms, old.terms)
        D = old.D + mul(mul(old.P, old.D), old.X)
        running = old.active & (size > enough) & (size < eps**-2)
        growth = be.select(old.active, old.growth + terms * size, old.growth)
        P, X = old.P, old.X
        if be.steady(be.perhaps(running), lambda: True):
            s = each(balance(be, p, x))
            P, X = P * s, X / s
            P, X = mul(P, P), mul(X, X)
            if watcher and (found := watcher.factors(float(np.fmax.reduce(be.to_host(size), None)), P, X)):
                thin.extend(found)
        return _Sum(old.number + 1, P, X, D, running, size, terms, growth)

    active = scalars(be, X, True, xp.bool) if active is None else active
    size, terms, growth = (scalars(be, X, value) for value in (math.nan, 2.0 ** (done - 1), 0.0))
    start = _Sum(done, P, X, first, active, size, terms, growth)
    del P, first
    end = be.while_loop(lambda s: not thin and be.any(s.active) & (s.number < limit), double, start)
    minimal = end.size <= enough
    if not thin:
        return Series(xp.where(each(minimal), end.D, math.nan), minimal, xp.log(end.size) / end.terms, end.growth)

    # With P = Up Vp and X = Ux Vx, the terms that remain are Up (Vp Up)ʲ (Vp D Ux) (Vx Ux)ʲ Vx.
    (Up, Vp), (Ux, Vx) = thin
    rest = sum_series(be, mul(Vp, Up), mul(mul(Vp, end.D), Ux), mul(Vx, Ux), end.active, end.number)
    D = xp.where(each(minimal), end.D, end.D + mul(Up, mul(rest.D, Vx)))
    log_ratio = be.select(end.active, rest.log_ratio, xp.log(end.size) / end.terms)
    return Series(D, minimal | rest.minimal, log_ratio, end.growth + rest.growth)
