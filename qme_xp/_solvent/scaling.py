"""Choose units in which every row, every unknown and the roots are of size about one."""

import math
from functools import partial
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from .._linalg import (
    dense,
    diagonal,
    each,
    goes_on,
    larger,
    least_squares_exponents,
    norm_inf,
    power_of_two,
    row_sums,
    scalars,
    times,
    transposed,
    unboxed,
)
from .problem import Equation, Norms, Problem, Units, equation

_MAX_SWEEPS = 50  # Sinkhorn's iteration is slow only on long chains, where it is no use to wait for it
_WEAKENING_SWEEPS = 32  # each weakens the links between blocks, along which a solvent would otherwise grow
_SPREAD = 2.0**8  # rows or unknowns that differ by less are left as they are
_EXTREME = 2.0**36  # rows and unknowns that differ by more, together, may have stalled the search
_MISLED = 2.0  # bits for each unknown by which a second search may fall short of the first, and still be preferred
_RANGE = 2.0**10  # likewise for the overall size of the coefficients and of the roots
_OVERSHADOWING = 16  # an A or C this much larger than B could hide B's units
_FIRST_CHANGE = 6.0  # in bits. A first sweep that changes less finds the units good
_LATER_CHANGE = 1.5  # and a later one is lost in the rounding to powers of two


class Profile(NamedTuple):
    """Sums along the rows and columns of |A|, |B| and |C|; or, for the host, the largest entry of each."""

    rows_of_A: Array
    rows_of_B: Array
    rows_of_C: Array
    rows: Array  # of all three together
    inverse_rows: Array
    columns: Array  # once the rows are scaled
    inverse_columns: Array
    columns_of_A: Array
    columns_of_C: Array


def profile(be: Backend, A: Array, B: Array, C: Array) -> Profile:
    sizes = [be.xp.abs(M) for M in (A, B, C)]
    rows_of_A, rows_of_B, rows_of_C = (row_sums(be, M) for M in sizes)
    rows = rows_of_A + rows_of_B + rows_of_C
    inverse_rows = 1 / rows
    weights = inverse_rows[..., None]
    columns_of_A, columns_of_B, columns_of_C = (times(be, transposed(M), weights)[..., 0] for M in sizes)
    columns = columns_of_A + columns_of_B + columns_of_C
    return Profile(
        rows_of_A, rows_of_B, rows_of_C, rows, inverse_rows, columns, 1 / columns, columns_of_A, columns_of_C
    )


def is_well_scaled(peaks: Profile) -> Array:
    a, b, c = peaks.rows_of_A, peaks.rows_of_B, peaks.rows_of_C
    even_rows = peaks.rows * peaks.inverse_rows <= _SPREAD
    # Scaling the rows has already taken some of the columns' spread away.
    even_columns = peaks.columns * peaks.inverse_columns <= _SPREAD / 4
    in_range = (b < _RANGE) & (b > 1 / _RANGE)
    B_shows = (a < _OVERSHADOWING * b) & (c < _OVERSHADOWING * b)
    roots_in_range = b < _RANGE * c
    return even_rows & even_columns & in_range & B_shows & roots_in_range


class _Factors(NamedTuple):
    rows: Array
    columns: Array


class Keep(NamedTuple):
    """What a change of units must not destroy."""

    symmetry: bool = False  # the coefficients stay Hermitian, and B is made positive
    roots: bool = False  # the roots stay where they are, and with them C = A or C = Aᴴ


def equilibrate(be: Backend, eq: Equation, *, keep: Keep) -> Problem:
    """The problem in good units."""
    return _in_units(be, keep, eq, _sinkhorn(be, eq))


def equilibrate_thoroughly(be: Backend, eq: Equation, *, keep: Keep) -> Problem:
    """For a sparse problem that may be very badly scaled. It may spread the unknowns of another needlessly far."""
    found = _sinkhorn(be, eq)
    is_extreme = spread(be, found.rows) * spread(be, found.columns) > _EXTREME
    return _in_units(be, keep, eq, be.repair(is_extreme, partial(_search_again, be), (eq, found), found))


def equilibrate_again(be: Backend, problem: Problem) -> Problem:
    """By least squares, for a problem that has failed. No test shows beforehand that Sinkhorn's iteration stalls."""
    assert problem.units is not None
    first = _Factors(be.xp.abs(problem.units.rows), problem.units.columns)
    found = _in_units(be, Keep(), problem.given, _search_again(be, problem.given, first))
    return problem._replace(scaled=found.scaled, units=found.units)


def balancing_units(be: Backend, sizes: Array) -> tuple[Array, Array]:
    """Powers of two for the rows and the columns of one matrix, whose entries have these sizes."""
    nothing = be.xp.zeros_like(sizes[..., :1])
    rows, columns = _sinkhorn(be, equation(be, nothing, sizes, nothing))
    return power_of_two(be, rows), power_of_two(be, columns)


def _in_units(be: Backend, keep: Keep, eq: Equation, found: _Factors) -> Problem:
    xp = be.xp
    rows, columns = found
    is_uneven = (spread(be, rows) > _SPREAD) | (spread(be, columns) > _SPREAD)
    if keep.symmetry:
        rows = columns = rows**0.5 * columns**0.5
    rows = power_of_two(be, xp.where(is_uneven[..., None], rows, 1.0))
    columns = power_of_two(be, xp.where(is_uneven[..., None], columns, 1.0))

    def scaled_norm(M: Array) -> Array:
        return xp.max(rows * times(be, xp.abs(M), columns[..., None])[..., 0], axis=-1)

    a, b, c = map(scaled_norm, eq.coefficients)
    roots = scalars(be, eq.B, 1.0) if keep.roots else power_of_two(be, root_scale(be, Norms(a, b, c)))
    size = power_of_two(be, larger(be, larger(be, a * roots, b), c / roots))
    norms = Norms(a * roots / size, b / size, c / roots / size)
    if keep.symmetry:
        is_negative = xp.real(diagonal(be, eq.B)[..., 0]) < 0
        size = xp.where(is_negative, -size, size)
    units = Units(rows / size[..., None], columns, roots)
    return Problem(eq, Equation(*units.coefficients(*eq.coefficients), norms), units)


def root_scale(be: Backend, norms: Norms) -> Array:
    """The size that the norms suggest for the small roots: the smaller tropical root, or 1 if there is none."""
    a, b, c = norms
    return _or_one(be, c / be.xp.maximum(b, a**0.5 * c**0.5))


def spread(be: Backend, v: Array) -> Array:
    """The largest entry over the least."""
    return be.xp.max(v, axis=-1) * be.xp.max(1 / v, axis=-1)


def _or_one(be: Backend, scale: Array) -> Array:
    return be.xp.where((scale > 0) & (scale < math.inf), scale, 1.0)


def _search_again(be: Backend, eq: Equation, first: _Factors) -> _Factors:
    """Sinkhorn's iteration stalls on a badly scaled reducible matrix. So it gets a start that no scaling changes.

    That start is misled in turn by entries that are mere rounding. Its factors then end up smaller than the first.
    """
    xp = be.xp
    sizes = xp.abs(dense(be, eq.A)) + xp.abs(eq.B) + xp.abs(dense(be, eq.C))
    logs = xp.log2(xp.where(sizes > 0, sizes, 1.0))
    rows, columns = least_squares_exponents(be, logs, pattern=xp.astype(sizes > 0, sizes.dtype))
    units = Units(power_of_two(be, 2.0**rows), power_of_two(be, 2.0**columns), scalars(be, eq.B, 1.0))
    rest = _sinkhorn(be, equation(be, *units.coefficients(*eq.coefficients)), _WEAKENING_SWEEPS)
    second = _Factors(units.rows * rest.rows, units.columns * rest.columns)
    gain = xp.mean(xp.log2(second.rows / first.rows) + xp.log2(second.columns / first.columns), axis=-1, keepdims=True)
    is_sound = gain > -_MISLED
    return _Factors(xp.where(is_sound, second.rows, first.rows), xp.where(is_sound, second.columns, first.columns))


class _Sweep(NamedTuple):
    number: Any  # a Python number, unless traced
    rows: Array
    columns: Array
    gamma: Array
    is_moving: Array


def _sinkhorn(be: Backend, eq: Equation, least_sweeps: int = 1) -> _Factors:
    """Row and column factors that make γ|A| + |B| + |C| / γ about doubly stochastic.

    γ is updated with them, to keep the first and the last term alike. The three updates minimise one convex
    function, whose minimum does not depend on the units in which the problem was posed.
    """
    xp = be.xp
    sizes = [xp.abs(M) for M in eq.coefficients]
    flipped = [transposed(M) for M in sizes]

    def reciprocal(sums: list[Array], gamma: Array) -> Array:
        of_A, of_B, of_C = sums
        total = each(gamma) * of_A + of_B + of_C / each(gamma)
        return 1 / xp.where(total > 0, total, 1.0)

    def balancing_gamma(a: Array, b: Array, c: Array) -> Array:
        # With A or C absent, the other one is balanced against B.
        with_A = xp.where(c == 0, b / a, c**0.5 / a**0.5)
        return _or_one(be, xp.where(a == 0, c / b, with_A))

    def sweep(old: _Sweep) -> _Sweep:
        rows = reciprocal([times(be, M, old.columns) for M in sizes], old.gamma)
        column_sums = [times(be, M, rows) for M in flipped]
        totals = [unboxed(be.matmul(sums.mT, old.columns)[..., 0, 0]) for sums in column_sums]
        gamma = balancing_gamma(*totals)
        columns = reciprocal(column_sums, gamma)

        change = norm_inf(be, xp.log2(columns / old.columns)) + abs(xp.log2(gamma / old.gamma))
        is_worthwhile = (change > _FIRST_CHANGE) | ((change > _LATER_CHANGE) & (old.number > 0))
        is_worthwhile = is_worthwhile | (old.number + 1 < least_sweeps)
        if old.is_moving.ndim > 0:  # a member's units must not depend on its companions
            rows = xp.where(each(old.is_moving), rows, old.rows)
            columns = xp.where(each(old.is_moving), columns, old.columns)
        return _Sweep(old.number + 1, rows, columns, gamma, old.is_moving & is_worthwhile)

    def is_going(state: _Sweep) -> Array:
        return goes_on(be, state.is_moving, state.number < _MAX_SWEEPS)

    ones = xp.ones_like(xp.real(eq.B[..., :1]))
    start = _Sweep(0, ones, ones, balancing_gamma(*eq.norms), scalars(be, ones, True, xp.bool))
    end = be.while_loop(is_going, sweep, start)
    return _Factors(end.rows[..., 0], end.columns[..., 0])
