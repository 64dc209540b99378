"""Bounds on Σ ‖Pʲ left‖ ‖Xʲ right‖ over all j, in the Frobenius norm, where `left` and `right` include the probes.

They take the first m terms, and divide by 1 − ‖Pᵐ‖ ‖Xᵐ‖ for the rest. They are infinite if that product has not
become small within about `terms` powers. Several terms at once are bounded by Cauchy and Schwarz, which allows any
weights: P and X are levelled against each other as they are squared.
"""

import math
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from ..._linalg import Operator, Thin, each, levelling_factor, scalars, smallest_normal, times, unboxed

_SMALL_TERM = 1 / 16  # far enough below one that the probes cannot have hidden a term that is not
_OVERRUN = 4  # times the expected number of terms, as that is only a guess
_SQUARING_MAX_ORDER = 640  # above this one squaring costs more than the thin products that it saves
_LEAST_BUDGET = 128  # thin products that are allowed at any order


def by_gramians(be: Backend, P: Operator, X: Operator, left: Array, right: Array, terms: Any) -> Array:
    """By doubling the sums of (Pʲ left)(Pʲ left)ᴴ and its like. For a `Thin` matrix they have the order of its rank."""
    mul = be.matmul
    if not (isinstance(P, Thin) and isinstance(X, Thin)):
        sums = _gramians(be, P, X, left, right, terms, frame=1.0)
        return _with_tail(be, (_trace(be, sums.of_P) * _trace(be, sums.of_X)) ** 0.5, sums.tail)

    # For M = U V and j ≥ 1, Mʲ = U (V U)ʲ⁻¹ V.
    frame = be.norm(P.left) * be.norm(P.right) * be.norm(X.left) * be.norm(X.right)
    small_P = mul(P.right, P.left)
    small_X = mul(X.right, X.left)
    sums = _gramians(be, small_P, small_X, mul(P.right, left), mul(X.right, right), terms, frame)
    of_P = _trace(be, mul(be.gram(P.left), sums.of_P))
    of_X = _trace(be, mul(be.gram(X.left), sums.of_X))
    return _with_tail(be, be.norm(left) * be.norm(right) + (of_P * of_X) ** 0.5, sums.tail)


class _Gramians(NamedTuple):
    terms: Any
    P: Array
    X: Array
    of_P: Array
    of_X: Array
    tail: Array  # `frame` times a bound on ‖Pᵐ‖ ‖Xᵐ‖


def _gramians(be: Backend, P: Array, X: Array, left: Array, right: Array, terms: Any, frame: Array) -> _Gramians:
    mul = be.matmul

    def double(old: _Gramians) -> _Gramians:
        p = be.norm(old.P)
        x = be.norm(old.X)
        level = each(levelling_factor(be, p, x))
        P = old.P * level
        X = old.X / level
        return _Gramians(
            terms=2 * old.terms,
            P=mul(P, P),
            X=mul(X, X),
            of_P=old.of_P + mul(mul(P, old.of_P), be.adjoint(P)),
            of_X=old.of_X + mul(mul(X, old.of_X), be.adjoint(X)),
            tail=frame * (p * x) ** 2,
        )

    def is_going(state: _Gramians) -> Array:
        return (state.terms < _OVERRUN * terms) & be.perhaps(state.tail > _SMALL_TERM)

    of_P = mul(left, be.adjoint(left))
    of_X = mul(right, be.adjoint(right))
    return be.while_loop(is_going, double, _Gramians(1.0, P, X, of_P, of_X, tail=scalars(be, P, math.inf)))


def by_probes(be: Backend, P: Array, X: Array, left: Array, right: Array, terms: Any) -> Array:
    """By thin products alone, as long as they cost less than a few full ones."""
    xp = be.xp
    mul = be.matmul
    n = left.shape[-2]
    budget = max(_LEAST_BUDGET, n // 4)
    is_hopeful = terms < _OVERRUN * budget
    if n > _SQUARING_MAX_ORDER:
        return by_products(be, P, X, left, right, lambda done: is_hopeful & (done < budget) & (done < terms))

    # Each product with the squares serves an even power and the odd one after it.
    floor = _underflow(be, left)
    level = each(((be.norm(X) + floor) / (be.norm(P) + floor)) ** 0.5)
    left = xp.concat([left, mul(P, left) * level], axis=-1)
    right = xp.concat([right, mul(X, right) / level], axis=-1)
    return by_products(
        be, mul(P, P), mul(X, X), left, right, lambda done: is_hopeful & (2 * done < budget) & (2 * done < terms)
    )


class _Powers(NamedTuple):
    done: Any
    left: Array
    right: Array
    total: Array  # of the terms before the last
    term: Array


def by_products(
    be: Backend,
    P: Operator,
    X: Operator,
    left: Array,
    right: Array,
    may_go_on: Any,
    ceiling: float = math.inf,
) -> Array:
    """Term by term, for operators of any form, while `may_go_on(done)` for the number of products done.

    A finite `ceiling` is a bound on ‖P‖ ‖X‖ in the 2-norm. The sum is then in that norm, and its term j is no more than
    the j-th power of the ceiling. That spares the first terms the factor n of the Frobenius norms.
    """
    xp = be.xp
    floor = _underflow(be, left)

    def advance(old: _Powers) -> _Powers:
        lefts = [times(be, P, old.left)]
        rights = [times(be, X, old.right)]
        for _ in range(1, be.burst()):
            lefts.append(times(be, P, lefts[-1]))
            rights.append(times(be, X, rights[-1]))
        of_left = be.norm(be.stack(lefts)) + floor
        of_right = be.norm(be.stack(rights)) + floor
        found = of_left * of_right
        counted = old.term if ceiling == math.inf else min(old.term, xp.pow(ceiling, float(old.done)))
        size = each(of_right[-1, ...])
        return _Powers(
            done=old.done + len(lefts),
            left=lefts[-1] * size,
            right=rights[-1] / size,
            total=old.total + counted + xp.sum(found[:-1, ...], axis=0),
            term=unboxed(found[-1, ...]),
        )

    def is_going(state: _Powers) -> Array:
        return may_go_on(state.done) & be.perhaps((state.term > _SMALL_TERM) & (state.term < 1 / floor))

    start = _Powers(0, left, right, total=scalars(be, left, 0.0), term=be.norm(left) * be.norm(right))
    end = be.while_loop(is_going, advance, start)
    return _with_tail(be, end.total, end.term)


def _with_tail(be: Backend, total: Array, tail: Array) -> Array:
    return be.select(tail <= _SMALL_TERM, total / (1 - tail), math.inf)


def _trace(be: Backend, G: Array) -> Array:
    return be.xp.abs(be.row_sums(be.xp.linalg.diagonal(G)))


def _underflow(be: Backend, M: Array) -> float:
    """A norm that stands for whatever has underflowed in its squares."""
    return smallest_normal(be, M) ** 0.5
