"""The checks of what is computed for a queue, by laws of conservation that the methods do not use.

Each law equates two sums of positive terms, and its residual is their largest relative difference, entry by entry.
No diagonal of a generator appears, so a fast phase cannot hide an error. For a method with no subtraction the residual
stands for the error, as in `entrywise`. For any other it is multiplied by the steps over which it adds up.
"""

from collections.abc import Sequence
from typing import NamedTuple

from qme_backends import Array, Backend, map_arrays

from .._batch import judge
from .._linalg import each, epsilon, eye, larger, norm_inf, probes, ratio, row_sums, smallest_normal, stacked_like

LAW_PROMISE = 4096  # a law's relative error is below this many eps, times its condition number in the rates
_LAW_RESERVE = 4  # by which a quick way must beat that, since the moments and the boundary add errors of their own


class Level(NamedTuple):
    """The rates of one level."""

    moves: Array  # within it, with zeros on the diagonal
    up: Array
    back: Array  # down to it, from the level above


class Censored(NamedTuple):
    """A chain censored to one repeating level, until it goes below it or is lost."""

    returns: Array  # up G
    moves: Array  # local + up G, with zeros on the diagonal
    exits: Array  # the column of the rates of going below or being lost
    is_certain: Array  # whether nothing is lost, so that the rows of G are known to sum to one


def judge_balance(be: Backend, residual: Array, error: Array) -> Array:
    """The status of each member."""
    return judge(be, epsilon(be, residual), residual, error)


def balance_residual(be: Backend, moves: Array, vector: Array) -> Array:
    """As much flows into each phase as out of it."""
    moves, vector = map_arrays(be.detach, (moves, vector))
    return _residual(be, be.matmul(vector, moves), vector * _totals(be, moves).mT, moves)


def descent_residual(be: Backend, down: Array, moves: Array, up: Array, G: Array) -> Array:
    """A passage begins with a move down, within the level, or up. If G is stochastic too, it is the least solution."""
    leaving = _totals(be, down) + _totals(be, moves) + _totals(be, up)
    return _residual(be, down + be.matmul(moves + be.matmul(up, G), G), leaving * G, leaving)


def judge_passage(be: Backend, down: Array, up: Array, censored: Censored, G: Array, R: Array, times: Array) -> Array:
    """For an R that was found with no subtraction from a verified G. `times` is the inverse of −U."""
    xp = be.xp
    down, up, censored, G, R, times = map_arrays(be.detach, (down, up, censored, G, R, times))
    residual = _passage_residual(be, down, up, censored, R)
    # What the rows of G lack is the one difference that is taken. Each trip upwards adds its rounding to the exits.
    trips = norm_inf(be, be.matmul(times, _totals(be, up)))
    of_exits = xp.where(censored.is_certain, xp.max(xp.abs(1 - row_sums(be, G)), axis=-1), epsilon(be, G) * trips)
    return judge_balance(be, residual, residual + of_exits)


def judge_in_norm(
    be: Backend, down: Array, up: Array, censored: Censored, G: Array, R: Array, condition: Array, relaxation: Array
) -> Array:
    """For a G and an R that were found with subtractions, in O(n²).

    `condition` is that of U, relative to the local block. An error in G adds up over `relaxation` steps.
    """
    down, up, censored, G, R = map_arrays(be.detach, (down, up, censored, G, R))
    V = stacked_like(be, be.xp.abs(probes(be, G)), G)
    leaving = censored.exits + _totals(be, censored.moves)

    def gap(left: Array, right: Array) -> Array:
        return ratio(be, norm_inf(be, left - right), norm_inf(be, left + right))

    of_G = gap(be.matmul(down, V) + be.matmul(censored.moves, be.matmul(G, V)), leaving * be.matmul(G, V))
    of_R = gap(be.matmul(up, V) + be.matmul(R, be.matmul(censored.moves, V)), be.matmul(R, leaving * V))
    residual = of_G + of_R
    return judge_balance(be, residual, (residual + epsilon(be, G)) * be.detach(condition * (condition + relaxation)))


def judge_sums(be: Backend, down: Array, up: Array, R: Array, sums: Array) -> Array:
    """For (I − R)⁻¹, found from the rates with no subtraction and without R."""
    residual = _sums_residual(be, *map_arrays(be.detach, (down, up, R, sums)))
    return judge_balance(be, residual, residual)


def judge_quick_sums(
    be: Backend, down: Array, up: Array, censored: Censored, R: Array, sums: Array, relaxation: Array, condition: Array
) -> Array:
    """For an R and an (I − R)⁻¹ found with subtractions, which may cost no more than the drift's `condition` does."""
    down, up, censored, R, sums = map_arrays(be.detach, (down, up, censored, R, sums))
    eps = epsilon(be, R)
    residual = larger(be, _passage_residual(be, down, up, censored, R), _sums_residual(be, down, up, R, sums))
    residual = be.xp.where(be.xp.all(sums >= 0, axis=(-2, -1)), residual, 1.0)
    error = (residual + eps) * (relaxation + _mean_power(be, sums))
    is_within = _LAW_RESERVE * error <= LAW_PROMISE * eps * condition
    return judge_balance(be, residual, be.xp.where(is_within, error, 1.0))


def judge_bare_sums(be: Backend, R: Array, sums: Array) -> Array:
    """For the inverse of I − R, where the rates are not known and the rounding of R counts in full."""
    R, sums = map_arrays(be.detach, (R, sums))
    total = _totals(be, sums)
    residual = _residual(be, total, 1 + be.matmul(R, total), R)
    return judge_balance(be, residual, (residual + epsilon(be, R)) * _mean_power(be, be.xp.abs(sums)))


def judge_levels(be: Backend, levels: Sequence[Level], rows: Sequence[Array]) -> Array:
    """Each state is in balance, and so is each cut between two levels.

    `rows` has the vectors of the `levels` and of the one above them, scaled so that the largest is about one.
    """
    xp = be.xp
    inflows = []
    outflows = []
    rates = []
    from_below: Array = 0.0
    falling: Array = 0.0
    for level, here, above in zip(levels, rows[:-1], rows[1:], strict=True):
        rising = _totals(be, level.up).mT
        leaving = _totals(be, level.moves).mT + rising + falling
        from_above = be.matmul(above, level.back)
        inflows += [from_below + be.matmul(here, level.moves) + from_above, _totals(be, from_above)]
        outflows += [here * leaving, _totals(be, here * rising)]
        rates.append(leaving)
        from_below = be.matmul(here, level.up)
        falling = _totals(be, level.back).mT
    inflow, outflow, rate = (be.detach(xp.concat(parts, axis=-1)) for parts in (inflows, outflows, rates))
    residual = _residual(be, inflow, outflow, xp.max(rate, axis=-1, keepdims=True))
    return judge_balance(be, residual, residual)


def _passage_residual(be: Backend, down: Array, up: Array, censored: Censored, R: Array) -> Array:
    """R down = up G, as both count the returns from above; and R is in balance on that level."""
    leaving = censored.exits + _totals(be, censored.moves)
    of_returns = _residual(be, be.matmul(R, down), censored.returns, leaving)
    of_balance = _residual(be, up + be.matmul(R, censored.moves), R * leaving.mT, leaving)
    return be.xp.maximum(of_returns, of_balance)


def _sums_residual(be: Backend, down: Array, up: Array, R: Array, sums: Array) -> Array:
    """S = I + R S; and a passage makes one more move down than up, so S down 1 = down 1 + S up 1 (Wald's identity)."""
    falling = _totals(be, down)
    of_series = _residual(be, sums, eye(be, R.shape[-1], R.dtype) + be.matmul(R, sums), sums)
    of_moves = _residual(be, be.matmul(sums, falling), falling + be.matmul(sums, _totals(be, up)), falling)
    return be.xp.maximum(of_series, of_moves)


def _mean_power(be: Backend, sums: Array) -> Array:
    """One more than the mean j in Σ Rʲ 1, in the row where it is largest: what an error in R is multiplied by."""
    total = _totals(be, sums)
    return norm_inf(be, be.matmul(sums, total) / total)


def _residual(be: Backend, left: Array, right: Array, factor: Array) -> Array:
    """Terms near the least normal number have no digits. They have been multiplied by at most `factor`."""
    xp = be.xp
    underflow = smallest_normal(be, left) / epsilon(be, left) ** 2 * (1 + norm_inf(be, factor))
    return xp.max(xp.abs(left - right) / (xp.abs(left + right) + each(underflow)), axis=(-2, -1))


def _totals(be: Backend, M: Array) -> Array:
    return row_sums(be, M)[..., None]
