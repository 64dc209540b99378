"""The distance to instability: how far the coefficients are from having a root on a circle."""

import math
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from ..._linalg import dense, each, norm_inf, scalars

_POWER_STEPS = 4  # that make the bound a fair one, unless the matrix is far from normal
_STILL_FALLING = 0.99  # more are taken while the bound falls by this factor, as it does along a triangular chain
_BETWEEN = 4  # of the nearest roots: the points halfway from the first to the others are tested too
_ANY_DIRECTION = 0.6 + 0.8j  # for a zero or infinite root, which has none


class Distance(NamedTuple):
    """The least relative change in the coefficients that could put a root on the circle."""

    in_norm: Array
    by_entry: Array  # for changes of each entry relative to itself


class _Visit(NamedTuple):
    number: Any  # a Python number, unless traced
    in_norm: Array
    by_entry: Array


def distance_to_instability(
    be: Backend, coefficients: tuple[Array, ...], roots: Array, radius: Array, count: int
) -> Distance:
    """For the circle |z| = `radius`, tested at the points next to the `count` nearest roots.

    With Q = A z² + B z + C and S = |A| r² + |B| r + |C|, the answers are 1 / (‖Q⁻¹‖ ‖S‖) and a lower bound on
    1 / ρ(|Q⁻¹| S). Unlike condition numbers, they hold for multiple roots too.
    """
    xp = be.xp
    A, B, C = (xp.astype(dense(be, M), roots.dtype) for M in coefficients)
    S = (xp.abs(A) * each(radius) + xp.abs(B)) * each(radius) + xp.abs(C)
    points = _nearest_points(be, roots, radius, count)

    def visit(old: _Visit) -> _Visit:
        z = points[..., old.number][..., None, None]
        inverse = xp.abs(be.inv((A * z + B) * z + C))
        return _Visit(
            number=old.number + 1,
            in_norm=xp.maximum(old.in_norm, norm_inf(be, inverse) * norm_inf(be, S)),
            by_entry=xp.maximum(old.by_entry, _radius_bound(be, inverse, S)),
        )

    zero = xp.zeros_like(S[..., 0, 0])
    worst = be.while_loop(lambda state: state.number < points.shape[-1], visit, _Visit(0, zero, zero))
    # A singular Q gives NaN, which counts as no distance.
    return Distance(
        in_norm=xp.where(worst.in_norm > 0, 1 / worst.in_norm, 0.0),
        by_entry=xp.where(worst.by_entry > 0, 1 / worst.by_entry, 0.0),
    )


class _Power(NamedTuple):
    number: Any  # a Python number, unless traced
    vector: Array
    bound: Array
    is_falling: Array


def _radius_bound(be: Backend, inverse: Array, S: Array) -> Array:
    """On ρ(inverse · S), for nonnegative matrices. Any positive vector gives one (Collatz and Wielandt)."""
    xp = be.xp

    def step(old: _Power) -> _Power:
        image = be.matmul(inverse, be.matmul(S, old.vector))
        bound = norm_inf(be, image / old.vector)
        return _Power(
            number=old.number + 1,
            vector=image / each(norm_inf(be, image)),
            bound=xp.where(bound < old.bound, bound, old.bound),
            is_falling=bound < _STILL_FALLING * old.bound,
        )

    def is_going(state: _Power) -> Array:
        return (xp.any(state.is_falling) & (state.number < 2 * S.shape[-1])) | (state.number < _POWER_STEPS)

    start = _Power(0, xp.ones_like(S[..., :1]), scalars(be, S, math.inf), scalars(be, S, True, xp.bool))
    return be.while_loop(is_going, step, start).bound


def _nearest_points(be: Backend, roots: Array, radius: Array, count: int) -> Array:
    xp = be.xp
    moduli = xp.abs(roots)
    has_direction = (moduli > 0) & xp.isfinite(moduli)
    distance = xp.where(has_direction, xp.abs(xp.log(moduli / radius[..., None])), math.inf)
    points = xp.where(has_direction, roots / moduli, _ANY_DIRECTION) * radius[..., None]
    nearest = xp.argsort(distance, axis=-1)[..., : min(count, roots.shape[-1])]
    points = xp.take_along_axis(points, nearest, axis=-1)
    # Rounding scatters a multiple root on a ring about its place, and the circle may pass between the copies.
    between = points[..., :1] + points[..., 1:_BETWEEN]
    between = xp.where(between == 0, _ANY_DIRECTION, between / xp.abs(between)) * radius[..., None]
    return xp.concat([points, between], axis=-1)
