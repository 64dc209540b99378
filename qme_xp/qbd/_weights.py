"""The stationary vectors of the boundary and of the first repeating level: no subtraction, and one pass each way."""

from collections.abc import Sequence

from qme_backends import Array, Backend

from .._linalg import norm_inf, off_diagonal, power_of_two
from ._chain import times_before_exit, totals
from ._check import Level
from ._classes import closed_classes
from ._validity import Validity


def level_weights(validity: Validity, boundary: Sequence[Level], top: Array) -> list[Array]:
    """The vectors as rows, up to a common factor. `top` has the moves of the chain censored to the level above.

    Level by level from there, the chain is censored to one level until it goes below it.
    """
    be = validity.be
    xp = be.xp
    moves = top
    ratios = []  # each takes the vector of a level to that of the next
    for level in reversed(boundary):
        times = times_before_exit(be, moves, totals(be, level.back))
        longest = norm_inf(be, times)
        rule = "the stationary distribution is not unique, or leaves level 0 out: every phase must lead down to it"
        validity.forbid(~xp.isfinite(longest), rule, "a time spent above it", longest)
        ratio = be.matmul(level.up, validity.harmless(times))
        moves = level.moves + be.matmul(ratio, level.back)
        ratios.append(ratio)

    classes = closed_classes(be, off_diagonal(be, moves))
    count = xp.sum(xp.astype(classes.marks, moves.dtype), axis=(-2, -1))
    rule = "the stationary distribution is not unique: the queue must have one closed class of states"
    validity.forbid(count > 1, rule, "the number of closed classes", count)
    return _climb(be, classes.summed(be), ratios[::-1])


def _climb(be: Backend, first: Array, ratios: Sequence[Array]) -> list[Array]:
    """The vectors can span more than the range of exponents, so each keeps its own until the largest is known."""
    xp = be.xp
    rows = [first]
    exponents = [xp.zeros_like(first[..., :1])]
    highest = exponents[0]
    for ratio in ratios:
        row = be.matmul(rows[-1], ratio)
        scale = power_of_two(be, be.detach(totals(be, row)))
        rows.append(row / scale)
        exponents.append(exponents[-1] + xp.round(xp.log2(scale)))
        highest = xp.maximum(highest, exponents[-1])
    return [row * 2.0 ** (exponent - highest) for row, exponent in zip(rows, exponents, strict=True)]
