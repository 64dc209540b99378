"""How many roots lie within a circle, shown so that no rounding could have carried one across it.

A solvent X splits the roots in two: its own eigenvalues, and the reciprocals of those of −W⁻¹ A, with W = A X + B.
Where A and X have zero columns, small blocks have all the eigenvalues that are not zero.
"""

import math
from functools import partial
from typing import NamedTuple

from qme_backends import Array, Backend

from .._batch import succeeded
from .._linalg import (
    Powers,
    compiled,
    dense,
    each,
    eigenvalues,
    epsilon,
    full,
    norm,
    norm_inf,
    probes,
    scalars,
    square_until_small,
    stacked_like,
)
from .._solvent import (
    Columns,
    Equation,
    Problem,
    Verdict,
    distance_to_instability,
    equation,
    inverted_companion,
    linear_factor,
)
from ._unit_roots import unit_root_margin

NEAREST = 4  # roots whose distance from the circle is tested
PATTERN_ROUNDING = 16  # in eps, entry by entry, where only the pattern of the entries keeps a root off the circle

_VANISHED = 0.25  # a power this small shows a spectral radius below one, with room for its rounding
_SHIFT = -0.6180339887  # times the radius: a place where no model has a root on purpose
_EIGENVALUE_ROUNDING = 16  # in eps: that of the QR algorithm and the solve before it, relative to the matrix
_CAUTION = 8  # the sum of the powers' norms is taken from every 2ᵏ-th of them


class Count(NamedTuple):
    stable: Array  # −1 unless it was shown
    nearest: Array  # the modulus nearest to the radius; NaN if the roots were not computed


class _Split(NamedTuple):
    """An equation in good units, and its solvent."""

    A: Array
    B: Array
    C: Array
    X: Array
    error: Array  # a bound on that of X, relative
    radius: Array


@compiled
def count_stable(
    be: Backend,
    problem: Problem,
    solvent: Verdict,
    *,
    threshold: float,
    columns: Columns | None,
    by_products_alone: bool = False,
) -> tuple[Count, Array, Array]:
    """By products if the count is n, with some room, and else by eigenvalues.

    It also says whether every draw has its count and any P that the count calls for, and which may have a unit root.
    """
    xp = be.xp
    A, B, C = (dense(be, M) for M in problem.scaled.coefficients)
    n = B.shape[-1]
    scale = scalars(be, B, 1.0) if problem.units is None else problem.units.roots
    split = _Split(A, B, C, problem.to_scaled(solvent.X), solvent.error, radius=threshold / scale)

    blocks = _blocks(be, columns, split)
    radius = each(split.radius)
    inner_vanish, log_ratio = _powers_vanish(be, blocks.inner / radius, blocks.inner_change / split.radius)
    outer_vanish, _ = _powers_vanish(be, blocks.outer * radius, blocks.outer_change * split.radius)
    is_solved = succeeded(solvent.status)
    is_shown = is_solved & inner_vanish & outer_vanish

    count = Count(xp.where(is_shown, n, scalars(be, B, -1, xp.int32)), scalars(be, B, math.nan))
    if not by_products_alone:
        has_structure = True if problem.has_structure is None else problem.has_structure
        count = be.repair(~is_shown & has_structure, partial(_by_eigenvalues, be), (split, blocks, is_solved), count)
    is_stationary = is_shown & (log_ratio < -math.log(threshold) - unit_root_margin(epsilon(be, B)))
    is_open = (count.stable < 0) | ((count.stable == n) & ~is_solved)
    return count._replace(nearest=count.nearest * scale), ~xp.any(is_open), ~is_stationary


class _Blocks(NamedTuple):
    inner: Array  # of X
    outer: Array  # of W⁻¹ A
    inner_change: Array  # how far each may be from that of the exact solvent
    outer_change: Array


def _blocks(be: Backend, columns: Columns | None, split: _Split) -> _Blocks:
    xp = be.xp
    A, B, _, X, error, _ = split
    if columns is None:
        left = A
        W = be.matmul(A, X) + B
    else:
        of_A = columns.of_A.on(be)
        of_X = columns.of_X.on(be)
        left = xp.take(A, of_A, axis=-1)
        W = be.matmul(left, xp.take(X, of_A, axis=-2)) + B

    width = left.shape[-1]
    solved = be.factor(W)(xp.concat([left, stacked_like(be, probes(be, B), B)], axis=-1))
    F = solved[..., :width]
    f = norm(be, F)
    inner_change = (error + epsilon(be, B)) * norm(be, X)
    condition = norm(be, solved[..., width:]) * norm(be, W)
    outer_change = f * (f * inner_change + epsilon(be, B) * condition)
    if columns is None:
        return _Blocks(X, F, inner_change, outer_change)
    inner = xp.take(xp.take(X, of_X, axis=-1), of_X, axis=-2)
    return _Blocks(inner, xp.take(F, of_A, axis=-2), inner_change, outer_change)


def _powers_vanish(be: Backend, M: Array, change: Array) -> tuple[Array, Array]:
    """Whether every matrix within `change` of M has a spectral radius below one, and a bound on log ρ(M).

    The sum of the norms of the powers bounds the resolvent on the unit circle. The squares' rounding is a change too.
    """
    eps = epsilon(be, M)
    end = square_until_small(be, Powers.start(be, M, None, total=None), small=_VANISHED, most_growth=1 / eps)
    is_safe = _CAUTION * (1 + end.growth) * (change + eps * end.peak**2) < 1
    return (end.size <= _VANISHED) & is_safe, end.log_ratio(be)


class Roots(NamedTuple):
    values: Array  # all 2n; NaN where they are not known
    backward_error: Array  # in norm


def _by_eigenvalues(be: Backend, split: _Split, blocks: _Blocks, is_solved: Array) -> Count:
    """From the solvent's blocks, and from the companion matrix where there is no solvent."""
    xp = be.xp
    eq = equation(be, split.A, split.B, split.C)
    n = eq.B.shape[-1]
    inner = eigenvalues(be, blocks.inner)
    outer = eigenvalues(be, blocks.outer)
    outer = xp.where(outer == 0, math.inf, -1 / outer)
    zeros = full(be, (*inner.shape[:-1], n - inner.shape[-1]), 0, inner.dtype)
    infinities = full(be, (*outer.shape[:-1], n - outer.shape[-1]), math.inf, outer.dtype)
    roots = Roots(xp.concat([inner, outer, zeros, infinities], axis=-1), _backward_error(be, eq, split.X))
    roots = be.repair(~is_solved, partial(roots_of_companion, be), (eq, split.radius), roots)

    count = _tally(be, roots.values, split.radius)
    distance = distance_to_instability(be, eq.coefficients, roots.values, split.radius, NEAREST)
    is_clear = distance.in_norm > roots.backward_error
    # Rounding scatters a multiple root about its place. So if the pattern of the entries keeps it clear of the circle,
    # as in a chain of unit roots, it is on the side where all its copies were found.
    is_clear_by_pattern = is_solved & (count.stable == n) & (distance.by_entry > PATTERN_ROUNDING * epsilon(be, eq.B))
    is_known = ~xp.any(xp.isnan(roots.values), axis=-1)
    return Count(xp.where(is_known & (is_clear | is_clear_by_pattern), count.stable, -1), count.nearest)


def roots_of_companion(be: Backend, eq: Equation, radius: Array) -> Roots:
    shift = _SHIFT * radius
    K = inverted_companion(be, *eq.coefficients, each(shift))
    values = eigenvalues(be, K)
    roots = be.xp.where(values == 0, math.inf, shift[..., None] + 1 / values)
    return Roots(roots, _EIGENVALUE_ROUNDING * epsilon(be, K) * norm_inf(be, K) * (1 + radius))


def _backward_error(be: Backend, eq: Equation, X: Array) -> Array:
    """The roots are exactly those of an equation that is off by the residual, and by the eigenvalues' own rounding."""
    xp = be.xp
    A, B, C = (xp.abs(M) for M in eq.coefficients)
    W = linear_factor(be, eq, X)
    rounding = epsilon(be, X) * norm_inf(be, be.matmul(xp.abs(W), xp.abs(X)) + A + C)
    return (norm_inf(be, be.matmul(W, X) + eq.C) + rounding) / norm_inf(be, A + B + C)


def _tally(be: Backend, roots: Array, radius: Array) -> Count:
    """As they were computed, which shows nothing yet."""
    xp = be.xp
    moduli = xp.abs(roots)
    stable = xp.sum(xp.astype(moduli <= radius[..., None], xp.int32), axis=-1, dtype=xp.int32)
    place = xp.argmin(xp.abs(moduli - radius[..., None]), axis=-1, keepdims=True)
    return Count(stable, xp.take_along_axis(moduli, place, axis=-1)[..., 0])


def count_roots(
    be: Backend, eq: Equation, roots: Array, radius: Array, backward_error: Array | float, data_eps: float
) -> Count:
    """From all 2n roots of an equation that is within `backward_error` of this one, in norm."""
    count = _tally(be, roots, radius)
    distance = distance_to_instability(be, eq.coefficients, roots, radius, NEAREST)
    is_clear = (distance.in_norm > backward_error) & (distance.by_entry > data_eps / 2)
    return count._replace(stable=be.xp.where(is_clear, count.stable, -1))
