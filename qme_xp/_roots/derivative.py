"""The derivatives of simple eigenpairs, on the device, and the normalisation in which they are taken.

With Q(z) = A z² + B z + C and a constant c, differentiating Q(z) x = 0 and cᴴ x = 1 gives the bordered system

    Q(z) dx + Q′(z) x dz = −dQ(z) x,    cᴴ dx = 0.

Its matrix is regular just when the root is simple. The last row of its inverse is yᴴ / (yᴴ Q′(z) x) for the left vector
y, so dz = −yᴴ dQ(z) x / (yᴴ Q′(z) x). Each root whose derivative is asked for costs one factorisation, and no other
root has to be simple or finite.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from .._batch import nan_like
from .._linalg import (
    adjoint,
    arange,
    compiled,
    each,
    epsilon,
    eye,
    is_complex,
    is_differentiated,
    noise,
    row_sums,
    with_derivative,
)
from .._solvent import balancing_units
from .staircase import Pairs

_TIE = 0.99  # entries within this share of the largest count as equal to it, as those of a symmetric structure are
_KEPT_DIGITS = 1 / 3  # the share of its digits that a derivative keeps, or else it is NaN
_SAMPLES = 4  # of the rounding


def normalised(be: Backend, vectors: Array) -> Array:
    """The columns at length one, each with its first largest entry real and positive. It can be differentiated."""
    xp = be.xp
    sizes = xp.abs(be.detach(vectors))
    is_largest = sizes >= _TIE * xp.max(sizes, axis=-2, keepdims=True)
    first = xp.argmax(xp.astype(is_largest, sizes.dtype), axis=-2, keepdims=True)
    is_pivot = arange(be, vectors.shape[-2])[:, None] == first
    is_finite = xp.all(xp.isfinite(sizes), axis=-2, keepdims=True)

    finite = xp.where(is_finite, vectors, 1.0)  # a NaN would reach the gradients of the other members
    pivots = xp.sum(xp.where(is_pivot, finite, 0.0), axis=-2, keepdims=True)
    shares = _squared_moduli(be, pivots) / xp.sum(_squared_moduli(be, finite), axis=-2, keepdims=True)
    return xp.where(is_finite, finite * (xp.sqrt(shares) / pivots), vectors)


def _squared_moduli(be: Backend, M: Array) -> Array:
    """Unlike `abs`, this has two derivatives at zero."""
    return be.xp.real(M) ** 2 + be.xp.imag(M) ** 2 if is_complex(be, M) else M**2


def differentiable_pairs(be: Backend, coefficients: Sequence[Array], pairs: Pairs, errors: Array) -> Pairs:
    """All 2n pairs, normalised, as functions of the dense coefficients. The `errors` are those known of the roots.

    The derivative is NaN for a root that is multiple, infinite or NaN, and only for those who ask for it.
    """
    if is_differentiated(be, *coefficients):
        coefficients = [be.xp.astype(M, pairs.vectors.dtype) for M in coefficients]
        gaps = _gaps(be, pairs.values, errors)
        pairs = Pairs(*with_derivative(be, tuple(pairs), partial(_tangents, be), coefficients, (pairs, gaps)))
    return Pairs(pairs.values, compiled(normalised)(be, pairs.vectors))


def _tangents(
    be: Backend,
    coefficients: Sequence[Array],
    changes: Sequence[Array | None],
    pairs: Sequence[Array],
    extras: tuple[Pairs, Array],
) -> tuple[Array, Array]:
    xp = be.xp
    constants, gaps = extras
    # What has no derivative is replaced by a constant, so that its NaN reaches no other root's.
    A, B, C, borders = (xp.where(xp.isfinite(M), M, 1.0) for M in (*coefficients, constants.vectors))
    z, X = pairs
    z = xp.where(gaps > 0, z, 1.0)
    X = xp.where(gaps[..., None, :] > 0, X, 1.0)
    z = z[..., None, :]

    force = xp.zeros_like(X)
    for change in changes:
        force = force * z if change is None else force * z - be.matmul(change, X)
    right_side = xp.concat([force, xp.zeros_like(z)], axis=-2)

    def bordered(A: Array, B: Array, C: Array, z: Array, X: Array, borders: Array, U: Array) -> Array:
        dX = U[..., :-1, :]
        dz = U[..., -1:, :]
        top = be.matmul(A, (dX * z + 2 * X * dz) * z) + be.matmul(B, dX * z + X * dz) + be.matmul(C, dX)
        bottom = xp.sum(_conjugate(be, borders) * dX, axis=-2, keepdims=True)
        return xp.concat([top, bottom], axis=-2)

    solve = partial(_solve_for_each_root, be, tuple(map(be.detach, coefficients)), constants, gaps)
    U = be.linear_solve(
        partial(bordered, A, B, C, z, X, borders),
        right_side,
        partial(solve, is_transposed=False),
        partial(solve, is_transposed=True),
    )
    return U[..., -1, :], U[..., :-1, :]


def _gaps(be: Backend, roots: Array, errors: Array) -> Array:
    """From each root to the next. It is zero for one that is not finite, or too near another for a derivative."""
    xp = be.xp
    is_own = eye(be, roots.shape[-1], roots.dtype) != 0
    gaps = xp.min(xp.where(is_own, math.inf, xp.abs(roots[..., None] - roots[..., None, :])), axis=-1)
    eps = epsilon(be, roots)
    return xp.where((errors + eps) * xp.abs(roots) < eps**_KEPT_DIGITS * gaps, gaps, 0.0)


def _conjugate(be: Backend, M: Array) -> Array:
    return adjoint(be, M).mT


class _Progress(NamedTuple):
    root: Any  # a Python number, unless traced
    solutions: Array


@compiled
def _solve_for_each_root(
    be: Backend, coefficients: Sequence[Array], pairs: Pairs, gaps: Array, right_sides: Array, *, is_transposed: bool
) -> Array:
    """Column k is solved with the matrix of root k, unless it is zero."""
    xp = be.xp
    count = right_sides.shape[-1]

    def step(old: _Progress) -> _Progress:
        is_own = arange(be, count) == old.root
        z = pairs.values[..., old.root]
        x = pairs.vectors[..., old.root][..., None]
        b = right_sides[..., old.root][..., None]
        gap = gaps[..., old.root]
        solve = partial(_solve_bordered, be, is_transposed=is_transposed)
        u = be.repair(xp.any(b != 0, axis=(-2, -1)), solve, (tuple(coefficients), z, x, gap, b), xp.zeros_like(b))
        return _Progress(old.root + 1, xp.where(is_own, u, old.solutions))

    return be.while_loop(lambda state: state.root < count, step, _Progress(0, xp.zeros_like(right_sides))).solutions


def _solve_bordered(
    be: Backend, coefficients: Sequence[Array], z: Array, x: Array, gap: Array, b: Array, *, is_transposed: bool
) -> Array:
    """NaN unless rounding moves the root by far less than the `gap` to the next.

    That share of the gap is about the relative error of the derivative, beside a defective root or a semisimple one.
    The gaps have passed the same test with the errors of the roots, but those were found in double precision.
    """
    xp = be.xp
    A, B, C = coefficients
    z = each(z)
    eps = epsilon(be, x)
    Q = (A * z + B) * z + C
    terms = (xp.abs(A) * xp.abs(z) + xp.abs(B)) * xp.abs(z) + xp.abs(C)
    slope = be.matmul(2 * z * A + B, x)
    J = _with_borders(be, Q, slope, adjoint(be, x))
    rows, columns = balancing_units(be, _with_borders(be, terms, xp.abs(slope), xp.abs(x).mT))
    J = rows[..., None] * J * columns[..., None, :]

    # The pair's own residual, and what rounding could add to it.
    rounding = eps * be.matmul(terms, xp.abs(x)) * noise(be, x, _SAMPLES)
    doubts = xp.concat([be.matmul(Q, x), rounding], axis=-1)
    doubts = rows[..., :-1, None] * doubts
    last = xp.broadcast_to(xp.astype(arange(be, J.shape[-1])[:, None] == J.shape[-1] - 1, J.dtype), b.shape)
    if is_transposed:
        found = be.factor(J.mT)(xp.concat([columns[..., None] * b, last], axis=-1))
        u = rows[..., None] * found[..., :1]
        shifts = be.matmul(found[..., :-1, 1:].mT, doubts)
    else:
        padded = xp.concat([doubts, xp.zeros_like(doubts[..., :1, :])], axis=-2)
        found = be.factor(J)(xp.concat([rows[..., None] * b, padded], axis=-1))
        u = columns[..., None] * found[..., :1]
        shifts = found[..., -1:, 1:]
    shift = row_sums(be, xp.abs(shifts))[..., 0] * columns[..., -1]
    return xp.where(each(shift < eps**_KEPT_DIGITS * gap), u, nan_like(be, u))


def _with_borders(be: Backend, M: Array, column: Array, row: Array) -> Array:
    xp = be.xp
    corner = xp.zeros_like(row[..., :1])
    return xp.concat([xp.concat([M, column], axis=-1), xp.concat([row, corner], axis=-1)], axis=-2)
