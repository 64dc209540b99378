"""G and S = I + R + R² + … = (I − R)⁻¹ of a stable chain, with no subtraction.

Forming I − R cancels wherever some phase lingers high up. But S = I + up T, where T = −(U + up)⁻¹ holds the time spent
in each phase, on all levels together, until the level below is reached. The row sums of T are the mean times of that
passage, and they give U + up its triplet. They obey the chain's own equations with a right-hand side, so one cyclic
reduction finds them and G from sums and products. It needs to know nothing of the phases' classes.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from .._linalg import (
    compiled,
    each,
    epsilon,
    eye,
    larger,
    norm_inf,
    scalars,
    smallest_normal,
    triplet_inverse,
    with_derivative,
)
from ._chain import Chain, totals

_MAX_STEPS = 200  # each doubles the levels that are bridged; the solver's entrywise method takes no more


class Descent(NamedTuple):
    """The first passage to the level below."""

    G: Array
    duration: Array  # the column of its mean times
    steps: Array  # that each member took to find them


class _Reduced(NamedTuple):
    """The chain censored to every 2ᵏ-th level. The lowest level is apart, since its moves down end the passage."""

    number: Any  # a Python number, unless traced
    down: Array
    moves: Array
    up: Array
    clock: Array  # the column of the time that passes on all levels, for a unit of time on one that is kept
    lowest_moves: Array
    lowest_clock: Array
    steps: Array
    active: Array


def power_sums(be: Backend, up: Array, moves: Array, duration: Array, R: Array) -> Array:
    """S, where `moves` are those of U. R serves for the derivative, S dR S."""

    def rule(inputs: Sequence[Array], changes: Sequence[Array], values: tuple[Array], extras: None) -> tuple[Array]:
        (dR,) = changes
        (S,) = values
        S = be.xp.where(be.xp.isfinite(S), S, 0.0)  # a failed member's NaN is for those who ask for it
        return (be.matmul(S, be.matmul(dR, S)),)

    up = be.detach(up)
    T = triplet_inverse(be, be.detach(moves) + up, duration, be.xp.ones_like(duration))
    (S,) = with_derivative(be, (eye(be, R.shape[-1], R.dtype) + be.matmul(up, T),), rule, (R,))
    return S


@compiled
def by_reduction(be: Backend, chain: Chain) -> Descent:
    """For a chain that is detached."""
    xp = be.xp
    ones = xp.ones_like(chain.slack)
    start = _Reduced(
        number=0,
        down=chain.down,
        moves=chain.moves,
        up=chain.up,
        clock=ones,
        lowest_moves=chain.moves,
        lowest_clock=ones,
        steps=scalars(be, ones, 0, xp.int32),
        active=xp.any(chain.up > 0, axis=(-2, -1)),
    )
    end = be.while_loop(lambda old: xp.any(old.active) & (old.number < _MAX_STEPS), lambda old: _halve(be, old), start)
    times = _times_on_a_level(be, chain.down, end.lowest_moves, end.up)
    return Descent(be.matmul(times, chain.down), be.matmul(times, end.lowest_clock), end.steps)


def _halve(be: Backend, old: _Reduced) -> _Reduced:
    xp = be.xp
    times = _times_on_a_level(be, old.down, old.moves, old.up)
    falls = be.matmul(times, old.down)
    rises = be.matmul(times, old.up)
    stays = be.matmul(times, old.clock)
    from_above = be.matmul(old.up, falls)
    spent_above = be.matmul(old.up, stays)
    up = be.matmul(old.up, rises)
    lowest_moves = old.lowest_moves + from_above
    lowest_clock = old.lowest_clock + spent_above

    # The next step is to add nothing to the clock, nor to any move within the lowest level. What it adds shrinks as the
    # moves up do, and at best quadratically. A zero may be waiting for a path that climbs through all the phases.
    eps = epsilon(be, up)
    tiny = smallest_normal(be, up)
    rising = totals(be, up)
    shrinkage = each(larger(be, norm_inf(be, rising / (totals(be, old.up) + tiny)), math.sqrt(eps)))
    adds_time = rising * each(norm_inf(be, stays)) > eps * lowest_clock
    is_changing = from_above * (shrinkage / eps) > lowest_moves + tiny / eps
    is_waiting = (lowest_moves == 0) & ((rising > 0) & (old.number < math.log2(up.shape[-1])))
    return _Reduced(
        number=old.number + 1,
        down=be.matmul(old.down, falls),
        moves=old.moves + from_above + be.matmul(old.down, rises),
        up=up,
        clock=old.clock + spent_above + be.matmul(old.down, stays),
        lowest_moves=lowest_moves,
        lowest_clock=lowest_clock,
        steps=xp.where(old.active, old.steps + 1, old.steps),
        active=old.active & xp.any(adds_time | is_changing | is_waiting, axis=(-2, -1)),
    )


def _times_on_a_level(be: Backend, down: Array, moves: Array, up: Array) -> Array:
    exits = totals(be, down) + totals(be, up)
    return triplet_inverse(be, moves, be.xp.ones_like(exits), exits)
