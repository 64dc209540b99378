"""S = I + R + R² + … = (I − R)⁻¹ of a stable chain, with no subtraction.

Forming I − R cancels wherever some phase lingers high up. But S = I + up T, where T holds the time spent in each phase,
on all levels together, until the level below is reached. Those times obey the chain's own equations with a right-hand
side, so cyclic reduction finds them from sums and products. Its inverses take their diagonals from the rates of
leaving, and it needs to know nothing of the phases' classes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from qme_backends import Array, Backend, map_arrays

from .._linalg import (
    compiled,
    each,
    epsilon,
    eye,
    norm_inf,
    smallest_normal,
    stacked_like,
    triplet_inverse,
    with_derivative,
)
from ._chain import Chain, totals

_MAX_STEPS = 200  # each doubles the levels that are bridged; the entrywise method for G takes no more


class _Reduced(NamedTuple):
    """The chain censored to every 2ᵏ-th level. The lowest level is apart, since its moves down end the passage."""

    steps: Any  # a Python number, unless traced
    down: Array
    moves: Array
    up: Array
    clock: Array  # the time that passes in each phase, on all levels, for a unit of time on one that is kept
    lowest_moves: Array
    lowest_clock: Array
    is_going: Array


def power_sums(be: Backend, chain: Chain, R: Array) -> Array:
    """S from the chain alone. R serves for the derivative, S dR S."""

    def rule(inputs: Sequence[Array], changes: Sequence[Array], values: tuple[Array], extras: None) -> tuple[Array]:
        (dR,) = changes
        (S,) = values
        S = be.xp.where(be.xp.isfinite(S), S, 0.0)  # a failed member's NaN is for those who ask for it
        return (be.matmul(S, be.matmul(dR, S)),)

    (S,) = with_derivative(be, (_by_reduction(be, map_arrays(be.detach, chain)),), rule, (R,))
    return S


@compiled
def _by_reduction(be: Backend, chain: Chain) -> Array:
    identity = stacked_like(be, eye(be, chain.up.shape[-1], chain.up.dtype), chain.up)
    start = _Reduced(
        steps=0,
        down=chain.down,
        moves=chain.moves,
        up=chain.up,
        clock=identity,
        lowest_moves=chain.moves,
        lowest_clock=identity,
        is_going=be.xp.any(chain.up > 0),
    )
    end = be.while_loop(lambda state: state.is_going & (state.steps < _MAX_STEPS), lambda old: _halve(be, old), start)
    T = be.matmul(_times_on_a_level(be, chain.down, end.lowest_moves, end.up), end.lowest_clock)
    return identity + be.matmul(chain.up, T)


def _halve(be: Backend, old: _Reduced) -> _Reduced:
    xp = be.xp
    times = _times_on_a_level(be, old.down, old.moves, old.up)
    falls = be.matmul(times, old.down)
    rises = be.matmul(times, old.up)
    stays = be.matmul(times, old.clock)
    from_above = be.matmul(old.up, falls)
    spent_above = be.matmul(old.up, stays)
    up = be.matmul(old.up, rises)
    lowest_clock = old.lowest_clock + spent_above

    # The moves up that are left are to add nothing to the least entry of their row.
    yet_to_come = totals(be, up) * each(norm_inf(be, stays))
    rounding = epsilon(be, up) * xp.min(lowest_clock, axis=-1, keepdims=True) + smallest_normal(be, up)
    return _Reduced(
        steps=old.steps + 1,
        down=be.matmul(old.down, falls),
        moves=old.moves + from_above + be.matmul(old.down, rises),
        up=up,
        clock=old.clock + spent_above + be.matmul(old.down, stays),
        lowest_moves=old.lowest_moves + from_above,
        lowest_clock=lowest_clock,
        is_going=xp.any(yet_to_come > rounding),
    )


def _times_on_a_level(be: Backend, down: Array, moves: Array, up: Array) -> Array:
    exits = totals(be, down) + totals(be, up)
    return triplet_inverse(be, moves, be.xp.ones_like(exits), exits)
