"""The linearised equation W D + A D X = −R, with W = A X + B.

Newton's method, refinement, the error estimate and the derivatives all solve it. With P = −W⁻¹ A it reads
D − P D X = −W⁻¹ R, and D is the sum of Pʲ (−W⁻¹ R) Xʲ over all j. Doubling adds 2ᵏ terms at step k.

The roots that X leaves out are the reciprocals of P's eigenvalues. So the sum converges exactly when
ρ(P) ρ(X) < 1, which is to say when X is minimal: the same loop is the test of that.
"""

import math
from typing import NamedTuple

from qme_backends import Array, Backend

from ._matrix import balance, doubling_limit, each, epsilon, scalars, times_right


class Correction(NamedTuple):
    D: Array  # NaN unless `minimal`
    minimal: Array  # whether ρ(P) ρ(X) < 1 was shown
    log_ratio: Array  # an upper bound on log(ρ(P) ρ(X)), sharp where the two radii tie


class _Sum(NamedTuple):
    number: Array
    P: Array
    X: Array
    D: Array
    active: Array
    minimal: Array
    log_ratio: Array


def correction(be: Backend, A: Array, W: Array, X: Array, R: Array, active: Array = None) -> Correction:
    """Solve for D, for the `active` members."""
    inverse = -be.inv(W)
    P, first = times_right(be, inverse, A), be.matmul(inverse, R)
    del inverse
    return sum_series(be, P, first, X, active)


def sum_series(be: Backend, P: Array, first: Array, X: Array, active: Array = None) -> Correction:
    """The sum of Pʲ `first` Xʲ over all j. P and X may differ in order."""
    xp, eps = be.xp, epsilon(be, X)
    enough, limit = math.sqrt(eps), doubling_limit(eps)

    def double(old: _Sum) -> _Sum:
        p, x = be.norm(old.P), be.norm(old.X)
        size = p * x
        D = old.D + be.matmul(be.matmul(old.P, old.D), old.X)
        running = old.active & (size > enough) & (size < eps**-2)

        def squares() -> tuple[Array, Array]:
            s = each(balance(be, p, x))
            P, X = old.P * s, old.X / s
            return be.matmul(P, P), be.matmul(X, X)

        return _Sum(
            old.number + 1,
            *be.if_needed(running, squares, lambda: (old.P, old.X)),
            D,
            running,
            old.minimal | (old.active & (size <= enough)),
            xp.where(old.active, xp.log(size) * 0.5**old.number, old.log_ratio),
        )

    active = scalars(be, X, True, xp.bool) if active is None else active
    start = _Sum(0, P, X, first, active, scalars(be, X, False, xp.bool), scalars(be, X, math.nan))
    end = be.while_loop(lambda state: be.any(state.active) & (state.number < limit), double, start)
    return Correction(xp.where(each(end.minimal), end.D, math.nan), end.minimal, end.log_ratio)
