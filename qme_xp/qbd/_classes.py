"""The closed classes of a finite chain and their stationary vectors. Its `moves` have zeros on their diagonal."""

import math
from typing import NamedTuple

from qme_backends import Array, Backend

from .._linalg import arange, closure, epsilon, eye, norm, pattern_product, probes, stacked_like
from ._chain import generator, times_before_exit, totals


class Classes(NamedTuple):
    marks: Array  # the column that flags one phase of each closed class
    vectors: Array  # the row of a marked phase is the stationary vector of its class

    def summed(self, be: Backend) -> Array:
        """The sum of the stationary vectors, as a row."""
        return be.xp.sum(be.xp.where(self.marks, self.vectors, 0.0), axis=-2, keepdims=True)


def closed_classes(be: Backend, moves: Array) -> Classes:
    """With no subtraction. A vector is the time spent in each phase until the return to the marked one."""
    xp = be.xp
    marks = _marks(be, be.detach(moves))
    returns = be.matmul(moves, xp.astype(marks, moves.dtype))
    returns = xp.where(totals(be, moves) > 0, returns, 1.0)  # a phase that is never left is a class by itself
    times = times_before_exit(be, xp.where(marks.mT, 0.0, moves), returns)
    return Classes(marks, times / totals(be, times))


class Balance(NamedTuple):
    vector: Array  # the stationary row vector
    mixing: Array  # its condition number: about the number of jumps that it takes to forget the start


def balance(be: Backend, moves: Array) -> Balance:
    """By one LU, which is quicker. It is of use only if there is one closed class, and that mixes well."""
    rates = _rates_of_leaving(be, moves)
    uniform = be.xp.ones_like(rates) / moves.shape[-1]
    # The chain of jumps is not spoiled by phases of different speeds.
    jumps = generator(be, moves, be.xp.zeros_like(rates)) / rates
    solve = be.factor(jumps.mT - uniform)
    times = (solve(-uniform) / rates).mT
    mixing = norm(be, solve(stacked_like(be, probes(be, moves), moves)))
    return Balance(times / totals(be, times), be.detach(mixing))


def _marks(be: Backend, moves: Array) -> Array:
    """The most visited phase of each closed class. The time between returns to a rare one could overflow."""
    xp = be.xp
    n = moves.shape[-1]
    identity = eye(be, n, moves.dtype)
    leads_to = closure(be, (moves > 0) | (identity > 0), lambda known: pattern_product(be, known, known))
    is_closed = ~xp.any(leads_to & ~leads_to.mT, axis=-1, keepdims=True)

    rates = _rates_of_leaving(be, moves)
    discount = 1 + math.sqrt(epsilon(be, moves))  # the visits of as many jumps as an LU can follow
    visits = be.factor(discount * identity - (moves / rates).mT)(xp.ones_like(rates))
    busiest = xp.argmax(xp.where(leads_to, visits.mT, -math.inf), axis=-1, keepdims=True)
    return is_closed & (busiest == arange(be, n)[:, None])


def _rates_of_leaving(be: Backend, moves: Array) -> Array:
    """As a column to divide by."""
    rates = totals(be, moves)
    return be.xp.where(rates > 0, rates, 1.0)
