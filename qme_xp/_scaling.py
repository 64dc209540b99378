"""Choose units in which every row, every unknown and the roots are of size about one."""

import math
from typing import NamedTuple

from qme_backends import Array, Backend

from ._equation import Equation, Problem, Units, equation
from ._matrix import diagonal, each, plain, scalars, times, transposed

_MAX_SWEEPS = 50
_SPREAD = 2.0**8  # rows or unknowns that differ by less are left as they are
_RANGE = 2.0**10  # likewise for the overall size of the coefficients and of the roots


def equilibrate(be: Backend, eq: Equation, *, hermitian: bool = False, paired: bool = False) -> Problem:
    """The problem in good units.

    `hermitian` keeps that symmetry and makes B positive; `paired` keeps C = A or C = Aᴴ.
    """
    xp = be.xp
    rows, columns = _sinkhorn(be, eq)
    uneven = (spread(be, rows) > _SPREAD) | (spread(be, columns) > _SPREAD)
    if hermitian:
        rows = columns = rows**0.5 * columns**0.5

    def find_units(sign: Array) -> Problem:
        r, c = (be.power_of_two(xp.where(uneven[..., None], v, 1.0)) for v in (rows, columns))
        units = Units(r, c, xp.ones_like(sign))
        norms = tuple(be.norm_inf(units.coefficient(M, 0)) for M in eq[:3])
        roots = units.roots if paired else be.power_of_two(root_scale(be, norms))
        size = xp.maximum(xp.maximum(norms[0] * roots, norms[1]), norms[2] / roots)
        units = Units(r * (sign / be.power_of_two(size))[..., None], c, roots)
        scaled = (units.coefficient(M, power) for M, power in zip(eq[:3], (1, 0, -1), strict=True))
        return Problem(eq, equation(be, *scaled), units)

    sign = scalars(be, eq.B, 1.0)
    if hermitian:
        sign = xp.where(xp.real(diagonal(be, eq.B)[..., 0]) < 0, -sign, sign)
    if not be.fixed_shapes:
        extreme = _is_extreme(eq.norms[1]) | _is_extreme(root_scale(be, eq.norms))
        if not be.any(uneven | extreme | (sign < 0)):
            return Problem(eq, eq, None)
    return find_units(sign)


def root_scale(be: Backend, norms: tuple[Array, ...]) -> Array:
    """The size that the norms suggest for the small roots: the smaller tropical root, or 1 if there is none."""
    a, b, c = norms
    return _or_one(be, c / be.xp.maximum(b, a**0.5 * c**0.5))


def _or_one(be: Backend, scale: Array) -> Array:
    return be.select((scale > 0) & (scale < math.inf), scale, 1.0)


def spread(be: Backend, v: Array) -> Array:
    return be.xp.max(v, axis=-1) / be.xp.min(v, axis=-1)


def _is_extreme(size: Array) -> Array:
    return (size > _RANGE) | (size < 1 / _RANGE)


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
        return _Sweep(old.number + 1, rows, columns, weight, change > 1.5 + 4.5 * (old.number == 0))

    ones = xp.ones_like(sizes[1][..., :1])
    start = _Sweep(0, ones, ones, level(*eq.norms), scalars(be, ones, True, xp.bool))
    end = be.while_loop(lambda state: be.any(state.moving) & (state.number < _MAX_SWEEPS), sweep, start)
    return end.rows[..., 0], end.columns[..., 0]
