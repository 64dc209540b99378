"""Bounds on Σ ‖Pʲ left‖ ‖Xʲ right‖ over all j, in the Frobenius norm, where `left` and `right` include the probes.

Both take the first m terms, and divide by 1 − ‖Pᵐ‖ ‖Xᵐ‖ for the rest. They are infinite if that product has not
become small within about `terms` powers. Several terms at once are bounded by Cauchy and Schwarz, which allows any
weights: P and X are levelled against each other as they are squared.
"""

import math
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from .._equation.matrix import Thin, balance, each, plain, scalars

_SMALL_TERM = 1 / 16
_NO_SQUARING = 640  # above this order one squaring costs more than the thin products that it saves


class _Gramians(NamedTuple):
    terms: Any
    P: Array
    X: Array
    of_P: Array
    of_X: Array
    tail: Array


def by_gramians(be: Backend, P: Any, X: Any, left: Array, right: Array, terms: Any) -> Array:
    """By doubling the sums of (Pʲ left)(Pʲ left)ᴴ and its like. For a `Thin` matrix they have the order of its rank."""
    xp, mul, adjoint = be.xp, be.matmul, be.adjoint
    first, outer, metrics = 0.0, 1.0, [None, None]
    if isinstance(P, Thin):
        first, outer = be.norm(left) * be.norm(right), math.prod(be.norm(M) for M in (*P, *X))
        metrics, left, right = [be.gram(M.left) for M in (P, X)], mul(P.right, left), mul(X.right, right)
        P, X = (mul(M.right, M.left) for M in (P, X))

    def double(old: _Gramians) -> _Gramians:
        p, x = be.norm(old.P), be.norm(old.X)
        s = each(balance(be, p, x))
        P, X = old.P * s, old.X / s
        of_P, of_X = (G + mul(mul(M, G), adjoint(M)) for M, G in ((P, old.of_P), (X, old.of_X)))
        return _Gramians(2 * old.terms, mul(P, P), mul(X, X), of_P, of_X, outer * (p * x) ** 2)

    start = _Gramians(1.0, P, X, mul(left, adjoint(left)), mul(right, adjoint(right)), scalars(be, P, math.inf))
    end = be.while_loop(lambda state: (state.terms < 4 * terms) & be.perhaps(state.tail > _SMALL_TERM), double, start)
    traces = [
        xp.abs(be.row_sums(xp.linalg.diagonal(G if metric is None else mul(metric, G))))
        for metric, G in zip(metrics, (end.of_P, end.of_X), strict=True)
    ]
    return be.select(end.tail <= _SMALL_TERM, (first + (traces[0] * traces[1]) ** 0.5) / (1 - end.tail), math.inf)


class _Powers(NamedTuple):
    terms: Any
    left: Array
    right: Array
    total: Array
    term: Array


def by_probes(be: Backend, P: Array, X: Array, left: Array, right: Array, terms: Any) -> Array:
    """By thin products alone, as long as they cost less than a few full ones."""
    xp, mul, n, stride = be.xp, be.matmul, left.shape[-2], 1
    tiny, most = float(xp.finfo(left.dtype).smallest_normal) ** 0.5, max(128, n // 4)
    if n <= _NO_SQUARING:
        s = each(((be.norm(X) + tiny) / (be.norm(P) + tiny)) ** 0.5)
        left, right = xp.concat([left, mul(P, left) * s], axis=-1), xp.concat([right, mul(X, right) / s], axis=-1)
        P, X, stride = mul(P, P), mul(X, X), 2

    def advance(old: _Powers) -> _Powers:
        lefts, rights = [mul(P, old.left)], [mul(X, old.right)]
        for _ in range(1, be.burst()):
            lefts.append(mul(P, lefts[-1]))
            rights.append(mul(X, rights[-1]))
        # `tiny` stands for whatever has underflowed.
        of_left, of_right = (be.norm(be.stack(side)) + tiny for side in (lefts, rights))
        found, size = of_left * of_right, each(of_right[-1, ...])
        total = old.total + old.term + xp.sum(found[:-1, ...], axis=0)
        return _Powers(
            old.terms + len(lefts) * stride, lefts[-1] * size, rights[-1] / size, total, plain(found[-1, ...])
        )

    def going(state: _Powers) -> Array:
        in_time = (state.terms < most) & (state.terms < terms) & (terms < 4 * most)
        return in_time & be.perhaps(state.term > _SMALL_TERM)

    end = be.while_loop(going, advance, _Powers(0, left, right, scalars(be, left, 0.0), be.norm(left) * be.norm(right)))
    return be.select(end.term <= _SMALL_TERM, end.total / (1 - end.term), math.inf)
