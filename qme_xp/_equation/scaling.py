"""Choose units in which every row, every unknown and the roots are of size about one."""

import math
from typing import NamedTuple

from qme_backends import Array, Backend

from .matrix import diagonal, each, larger, plain, scalars, times, transposed
from .problem import Equation, Problem, Units

_MAX_SWEEPS = 50
_SPREAD = 2.0**8  # rows or unknowns that differ by less are left as they are
_RANGE = 2.0**10  # likewise for the overall size of the coefficients and of the roots


def weights(be: Backend, A: Array, B: Array, C: Array) -> tuple[list[Array], list[Array]]:
    """The seven vectors whose largest entries `are_good_units` takes, and each coefficient's weight by column."""
    sizes = [be.xp.abs(M) for M in (A, B, C)]
    sums = [be.row_sums(M) for M in sizes]
    rows = sums[0] + sums[1] + sums[2]
    levelled = 1 / rows
    parts = [times(be, transposed(M), levelled[..., None])[..., 0] for M in sizes]
    columns = parts[0] + parts[1] + parts[2]
    return [*sums, rows, levelled, columns, 1 / columns], parts


def are_good_units(a: Array, b: Array, c: Array, *extremes: Array) -> Array:
    even = (extremes[0] * extremes[1] <= _SPREAD) & (extremes[2] * extremes[3] <= _SPREAD / 4)
    # The larger of A and C could hide B's units. A problem with no A or no C is rare enough to be scaled.
    return even & (b < _RANGE) & (b > 1 / _RANGE) & (a < 16 * b) & (c < 16 * b) & (b < _RANGE * c)


def equilibrate(be: Backend, keep: tuple[bool, bool], eq: Equation) -> Problem:
    """The problem in good units.

    `keep` says whether to keep Hermitian symmetry, with B made positive, and whether to keep C = A or C = Aᴴ.
    """
    xp, (hermitian, paired) = be.xp, keep
    rows, columns = _sinkhorn(be, eq)
    uneven = (spread(be, rows) > _SPREAD) | (spread(be, columns) > _SPREAD)
    if hermitian:
        rows = columns = rows**0.5 * columns**0.5
    rows, columns = (be.power_of_two(xp.where(uneven[..., None], v, 1.0)) for v in (rows, columns))
    a, b, c = (be.largest(rows * times(be, xp.abs(M), columns[..., None])[..., 0]) for M in eq[:3])
    roots = scalars(be, eq.B, 1.0) if paired else be.power_of_two(root_scale(be, (a, b, c)))
    size = be.power_of_two(larger(be, larger(be, a * roots, b), c / roots))
    norms = a * roots / size, b / size, c / roots / size
    if hermitian:
        size = be.select(xp.real(diagonal(be, eq.B)[..., 0]) < 0, -size, size)
    units = Units(rows / size[..., None], columns, roots)
    A, B, C = (units.coefficient(M, power) for M, power in zip(eq[:3], (1, 0, -1), strict=True))
    return Problem(eq, Equation(A, B, C, norms), units)


def root_scale(be: Backend, norms: tuple[Array, ...]) -> Array:
    """The size that the norms suggest for the small roots: the smaller tropical root, or 1 if there is none."""
    a, b, c = norms
    return _or_one(be, c / be.xp.maximum(b, a**0.5 * c**0.5))


def _or_one(be: Backend, scale: Array) -> Array:
    return be.select((scale > 0) & (scale < math.inf), scale, 1.0)


def spread(be: Backend, v: Array) -> Array:
    return be.largest(v) * be.largest(1 / v)


class _Sweep(NamedTuple):
    number: Array
    rows: Array
    columns: Array
    weight: Array
    moving: Array


def _sinkhorn(be: Backend, eq: Equation) -> tuple[Array, Array]:
    """Row and column factors that make γ|A| + |B| + |C| / γ about doubly stochastic.

    γ is updated with them, to keep the first and the last term level. The three updates minimise one convex
    function, whose minimum does not depend on the units in which the problem was posed.
    """
    xp = be.xp
    sizes = [xp.abs(M) for M in eq[:3]]
    flipped = [transposed(M) for M in sizes]

    def reciprocal(parts: list[Array], weight: Array) -> Array:
        total = each(weight) * parts[0] + parts[1] + parts[2] / each(weight)
        return 1 / xp.where(total > 0, total, 1.0)

    def level(a: Array, b: Array, c: Array) -> Array:
        # With A or C absent, the other one is kept level with B.
        return _or_one(be, be.select(a == 0, c / b, be.select(c == 0, b / a, c**0.5 / a**0.5)))

    def sweep(old: _Sweep) -> _Sweep:
        rows = reciprocal([times(be, M, old.columns) for M in sizes], old.weight)
        sums = [times(be, M, rows) for M in flipped]
        weight = level(*(plain(be.matmul(part.mT, old.columns)[..., 0, 0]) for part in sums))
        columns = reciprocal(sums, weight)
        change = be.norm_inf(xp.log2(columns / old.columns)) + abs(xp.log2(weight / old.weight))
        # A first sweep that finds little to change settles it: such units are left as they are.
        moving = old.moving & (change > 1.5 + 4.5 * (old.number == 0))
        if old.moving.ndim:  # a member's units must not depend on its companions
            rows, columns = (xp.where(each(old.moving), *pair) for pair in ((rows, old.rows), (columns, old.columns)))
        return _Sweep(old.number + 1, rows, columns, weight, moving)

    ones = xp.ones_like(sizes[1][..., :1])
    start = _Sweep(0, ones, ones, level(*eq.norms), scalars(be, ones, True, xp.bool))
    end = be.while_loop(lambda state: be.any(state.moving) & (state.number < _MAX_SWEEPS), sweep, start)
    return end.rows[..., 0], end.columns[..., 0]
