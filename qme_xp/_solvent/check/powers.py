"""Bounds on K = Σ ‖Pʲ‖ ‖Xʲ‖ over all j; or on Σ ‖Pʲ left‖ ‖Xʲ right‖, where `left` and `right` include the probes.

They take the first m terms, and divide by 1 − ‖Pᵐ‖ ‖Xᵐ‖ for the rest. They are infinite if that product does not become
small. Each returns K, and an upper bound on log(ρ(P) ρ(X)).
"""

import math
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from ..._linalg import (
    LowRank,
    Operator,
    Powers,
    adjoint,
    each,
    goes_on,
    is_first_pass,
    larger,
    norm,
    ratio,
    row_sums,
    scalars,
    smaller,
    smallest_normal,
    square_until_small,
    times,
)

_SMALL_TERM = 1 / 16  # far enough below one that the probes cannot have hidden a term that is not
_OVERRUN = 4  # by which the growth of the squares may overstate K
_UNWATCHED_STEPS = 4  # where a look makes the host wait. They settle a problem with a wide gap


def by_gramians(
    be: Backend, P: Operator, X: Operator, left: Array, right: Array, active: Array, most_K: Array
) -> tuple[Array, Array]:
    """By doubling the sums of (Pʲ left)(Pʲ left)ᴴ and its like, which bound several terms at once (Cauchy and Schwarz).

    For a `LowRank` matrix they have the order of its rank. The search ends where K would be above `most_K`.
    """
    mul = be.matmul

    def add(sums: tuple[Array, Array], P: Array, X: Array, size: Array) -> tuple[Array, Array]:
        of_P, of_X = sums
        return of_P + mul(mul(P, of_P), adjoint(be, P)), of_X + mul(mul(X, of_X), adjoint(be, X))

    def summed(P: Array, X: Array, left: Array, right: Array, outer: Array | float) -> Powers:
        first_terms = (mul(left, adjoint(be, left)), mul(right, adjoint(be, right)))
        start = Powers.start(be, P, X, first_terms, active)
        return square_until_small(be, start, add, small=(_SMALL_TERM / outer) ** 0.5, most_growth=_OVERRUN * most_K)

    if not (isinstance(P, LowRank) and isinstance(X, LowRank)):
        end = summed(P, X, left, right, outer=1.0)
        of_P, of_X = end.total
        return _with_tail(be, (_trace(be, of_P) * _trace(be, of_X)) ** 0.5, end.size**2), end.log_ratio(be)

    # For M = U V and j ≥ 1, Mʲ = U (V U)ʲ⁻¹ V.
    outer = norm(be, P.left) * norm(be, P.right) * norm(be, X.left) * norm(be, X.right)
    end = summed(mul(P.right, P.left), mul(X.right, X.left), mul(P.right, left), mul(X.right, right), outer)
    of_P, of_X = end.total
    later_terms = (_trace(be, mul(be.gram(P.left), of_P)) * _trace(be, mul(be.gram(X.left), of_X))) ** 0.5
    return _with_tail(be, 1 + later_terms, outer * end.size**2), end.log_ratio(be)


def by_norms(be: Backend, P: Array, X: Array | None, active: Array, most_K: Array) -> tuple[Array, Array]:
    """K = Σ ‖Pʲ‖ ‖Xʲ‖ in the 2-norm, from the squares. An X of None is P.

    A doubling multiplies the sum by at most 1 + ‖Pᵐ‖ ‖Xᵐ‖. That is far too much once the powers have stopped growing,
    so the new terms are taken to exceed the old by no more than the last growth would make them.
    """
    power = 2 if X is None else 1

    def add(old: tuple[Array, Array], P: Array, X: Array, size: Array) -> tuple[Array, Array]:
        K, before = old
        term = size**power
        growth = larger(be, ratio(be, term, before), 1.0) ** 2
        return be.xp.where(before**2 > _SMALL_TERM, K * (1 + smaller(be, term, growth)), K), term

    one = scalars(be, P, 1.0)
    start = Powers.start(be, P, X, (one, one), active)
    least_steps = _UNWATCHED_STEPS if be.device_info.reads_stall else 1
    small = _SMALL_TERM ** (0.5 / power)
    end = square_until_small(be, start, add, small=small, most_growth=_OVERRUN * most_K, least_steps=least_steps)
    K, term = end.total
    return _with_tail(be, K, term**2), power * end.log_ratio(be)


class _Terms(NamedTuple):
    done: Any  # a Python number, unless traced
    left: Array
    right: Array
    total: Array  # of the terms before the last
    term: Array
    active: Array


def by_products(
    be: Backend,
    P: Operator,
    X: Operator,
    left: Array,
    right: Array,
    active: Array,
    *,
    budget: int,
    patience: int,
    ceiling: float = math.inf,
) -> tuple[Array, Array]:
    """Term by term, for operators of any form, up to a `budget` of products.

    After `patience` products it gives up unless the decay in the last one would get there within the budget.
    A finite `ceiling` is a bound on ‖P‖ ‖X‖ in the 2-norm. The sum is then in that norm, and its term j is no more than
    the j-th power of the ceiling. That spares the first terms the factor n of the Frobenius norms.
    """
    xp = be.xp
    floor = smallest_normal(be, left) ** 0.5  # a norm that stands for whatever has underflowed in its squares

    def multiply(old: _Terms) -> _Terms:
        left = times(be, P, old.left)
        right = times(be, X, old.right)
        of_right = norm(be, right) + floor
        counted = old.term if ceiling == math.inf else min(old.term, xp.pow(ceiling, float(old.done)))
        term = (norm(be, left) + floor) * of_right
        return _Terms(
            old.done + 1, left * each(of_right), right / each(of_right), old.total + counted, term, old.active
        )

    def advance(old: _Terms) -> _Terms:
        new = multiply(old)
        last_term = new.term * (new.term / old.term) ** (budget - new.done)
        is_hopeful = (last_term <= _SMALL_TERM) | (new.done < patience)
        return new._replace(active=old.active & is_hopeful & (new.term > _SMALL_TERM) & (new.term < 1 / floor))

    def is_going(state: _Terms) -> Array:
        return is_first_pass(state.done) or goes_on(be, state.active, state.done < budget)

    start = _Terms(0, left, right, scalars(be, left, 0.0), term=norm(be, left) * norm(be, right), active=active)
    end = be.while_loop(is_going, advance, start)
    return _with_tail(be, end.total, end.term), xp.log(end.term) / end.done


def _with_tail(be: Backend, total: Array, tail: Array) -> Array:
    return be.xp.where(tail <= _SMALL_TERM, total / (1 - tail), math.inf)


def _trace(be: Backend, G: Array) -> Array:
    return be.xp.abs(row_sums(be, be.xp.linalg.diagonal(G)))
