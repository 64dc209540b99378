"""The forward error of each root, and its refinement where that is poor, for dense or sparse coefficients.

Let Y hold the left vectors, normalised against the right ones X, so that Q(z)⁻¹ = Σ x yᵀ / (z − root) beside the roots.
With R the residuals of the pairs, the true roots are the eigenvalues of diag(z) − Yᵀ R, up to terms of the second
order. So |y|ᵀ (|z|² |A| + |z| |B| + |C|) |x| / |z| is a root's condition number (Tisseur, 2000), entry by entry.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from qme_backends import HOST, Array, backend_of

from .._linalg import EPS, dot, exact_times, unit_columns
from .rounding import rounded_terms, terms
from .staircase import Pairs

TWO_DIGITS = 1e-2
_POOR = EPS**0.5  # a root with a larger relative error is refined
_NEWTON_STEPS = 4  # enough to take one correct digit to sixteen, and to see that
_SMALL_TURN = 1 / 64  # vectors that would turn further towards each other are too near for first-order theory
_CROWDED = 16  # an error this many times below the gap to the next root may be understated by as much
_LISTED = 6  # roots that a warning names


class Estimate(NamedTuple):
    pairs: Pairs
    errors: np.ndarray  # of each root, relative. Zero and infinite roots are decisions about rank, and have none

    def take(self, which: np.ndarray | slice) -> "Estimate":
        return Estimate(self.pairs.take(which), self.errors[which])


def with_forward_errors(
    coefficients: Sequence[Any],
    eps: float,
    right: Pairs,
    left: Pairs,
    is_backward_stable: Callable[[Pairs], np.ndarray],
) -> Estimate:
    """For coefficients that were rounded to `eps`. `left` are pairs of the transposed quadratic.

    A refined pair is taken only if it `is_backward_stable`.
    """
    values = right.values.astype(complex)
    vectors = right.vectors.astype(complex)
    errors = np.where(is_ordinary(values), np.inf, 0.0)
    paired, partners = _partners(right.values, left.values)
    if len(paired) > 0:
        # What Newton's method misses lies along the vectors of the other roots, and fades with their distance.
        moduli = np.abs(right.values[paired])
        nearness = np.ones_like(moduli) if np.any(values == 0) else moduli / moduli.max()
        found = _refined(coefficients, eps, right.take(paired), left.take(partners), nearness, is_backward_stable)
        values[paired], vectors[:, paired] = found.pairs
        errors[paired] = found.errors
    return Estimate(Pairs(values, vectors), errors)


def is_ordinary(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values != 0)


def _partners(right: np.ndarray, left: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places of the ordinary roots in each list, for those on which the two agree."""
    of_right = np.flatnonzero(is_ordinary(right))
    of_left = np.flatnonzero(is_ordinary(left))
    if np.array_equal(left, right):
        return of_right, of_left
    distances = np.fmin(np.abs(left[of_left] / right[of_right, None] - 1), 1)
    rows, columns = scipy.optimize.linear_sum_assignment(distances)
    agrees = distances[rows, columns] < TWO_DIGITS
    return of_right[rows[agrees]], of_left[columns[agrees]]


def _refined(
    coefficients: Sequence[Any],
    eps: float,
    first: Pairs,
    left: Pairs,
    nearness: np.ndarray,
    is_backward_stable: Callable[[Pairs], np.ndarray],
) -> Estimate:
    Y = _normalised(coefficients, first, left)
    conditions = _conditions(coefficients, first, Y)
    errors = _first_order_errors(coefficients, first, Y, conditions)
    is_stable = is_backward_stable(first)
    is_poor = ~(errors <= _POOR) | ~is_stable
    # No refinement brings back what the entries lost when they were rounded.
    from_the_data = _errors_from_rounding(coefficients, eps, first, Y, conditions)
    if not is_poor.any():
        return Estimate(first, errors + from_the_data)

    best = current = first
    for _ in range(_NEWTON_STEPS):
        stepped, changes = _newton_step(coefficients, current, Y)
        moved = np.abs(stepped.values - first.values) / np.minimum(np.abs(stepped.values), np.abs(first.values))
        measured = 2 * changes + nearness * moved**2
        is_better = is_poor & ((measured < errors) | ~is_stable) & is_backward_stable(current)
        is_stable = is_stable | is_better
        best = Pairs(*(np.where(is_better, new, old) for new, old in zip(current, best, strict=True)))
        errors = np.where(is_better, measured, errors)
        if is_stable.all() and not np.any(changes[is_poor] > _POOR**1.5):
            break
        current = stepped
        Y = _normalised(coefficients, current, left)
    return Estimate(best, _with_reserve(best.values, errors) + from_the_data)


def _with_reserve(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Roots that rounding has pushed apart look better conditioned than they were."""
    gaps = np.abs(values[:, None] / values - 1)
    np.fill_diagonal(gaps, np.inf)
    return np.where(_CROWDED * errors >= gaps.min(axis=0), _CROWDED * errors, errors)


def newton_step(coefficients: Sequence[Any], right: Pairs, left: Pairs) -> Pairs:
    """One step of Newton's method on all pairs at once. The left pairs are in the order of the right ones."""
    stepped, _ = _newton_step(coefficients, right, _normalised(coefficients, right, left))
    return stepped


def _normalised(coefficients: Sequence[Any], right: Pairs, left: Pairs) -> np.ndarray:
    """The Y with yₖᵀ ((zₖ + zⱼ) A + B) xⱼ = δₖⱼ. That pairs the vectors of a multiple root too."""
    A, B, _ = coefficients
    z, X = right
    w, Y = left
    sizes = np.sqrt(2 * np.abs(z) * terms(abs(A), X, Y) + terms(abs(B), X, Y))
    products = (w[:, None] + z) * dot(Y.T, dot(A, X)) + dot(Y.T, dot(B, X))
    # A defective root makes the products singular. One rounding keeps that from the other roots.
    products = products / sizes[:, None] / sizes + EPS * np.eye(len(z))
    return HOST.factor(products)((Y / sizes).T.astype(products.dtype)).T / sizes


def _conditions(coefficients: Sequence[Any], pairs: Pairs, Y: np.ndarray) -> np.ndarray:
    moduli = np.abs(pairs.values)
    a, b, c = (terms(abs(M), pairs.vectors, Y) for M in coefficients)
    return a * moduli + b + c / moduli


def _errors_from_rounding(
    coefficients: Sequence[Any], eps: float, pairs: Pairs, Y: np.ndarray, conditions: np.ndarray
) -> np.ndarray:
    """The condition numbers bound them. The closer bound is dearer, so it is found only where it could matter."""
    errors = eps / 2 * conditions
    doubtful = errors > TWO_DIGITS / 2
    if doubtful.any():
        z, X = pairs.take(doubtful)
        a, b, c = (rounded_terms(M, X, Y[:, doubtful], eps) for M in coefficients)
        errors[doubtful] = eps / 2 * (a * np.abs(z) + b + c / np.abs(z))
    return np.where(np.isnan(errors), np.inf, errors)


def _first_order_errors(coefficients: Sequence[Any], pairs: Pairs, Y: np.ndarray, conditions: np.ndarray) -> np.ndarray:
    products = Y * _residuals(dot, coefficients, pairs)
    second_order = np.abs(products).sum(axis=0) ** 2
    errors = np.abs(products.sum(axis=0)) + second_order + EPS * conditions
    return np.where(np.isnan(errors), np.inf, errors)


def _residuals(multiply: Callable[..., np.ndarray], coefficients: Sequence[Any], pairs: Pairs) -> np.ndarray:
    """Q(z) x / z, which stays in range."""
    z, X = pairs
    AX, BX, CX = (multiply(M, X) for M in coefficients)
    return AX * z + BX + CX / z


def _newton_step(coefficients: Sequence[Any], pairs: Pairs, Y: np.ndarray) -> tuple[Pairs, np.ndarray]:
    """The new pairs, and for each the largest relative change of a root in its cluster."""
    z, X = pairs
    couplings = dot(Y.T, _residuals(exact_times, coefficients, pairs)) * z
    if not np.isfinite(couplings).all():
        return pairs, np.full(len(z), np.inf)
    gaps = z - z[:, None]
    is_near = np.abs(couplings) >= _SMALL_TURN * np.abs(gaps)
    _, clusters = connected_components(scipy.sparse.csr_array(is_near), directed=False)

    values = (z - couplings.diagonal()).astype(complex)
    vectors = (X - dot(X, np.where(clusters[:, None] == clusters, 0, couplings / gaps))).astype(complex)
    changes = np.abs(values / z - 1)
    for cluster in np.flatnonzero(np.bincount(clusters) > 1):
        own = np.flatnonzero(clusters == cluster)
        centre = z[own].mean()
        offsets, turn = scipy.linalg.eig(np.diag(z[own] - centre) - couplings[np.ix_(own, own)], check_finite=False)
        _, order = scipy.optimize.linear_sum_assignment(np.abs(centre + offsets - z[own, None]))
        values[own] = centre + offsets[order]
        vectors[:, own] = dot(vectors[:, own], turn[:, order])
        changes[own] = np.abs(values[own] / z[own] - 1).max()

    stepped = Pairs(values, unit_columns(vectors))
    is_real = not any(map(np.iscomplexobj, coefficients))
    return _conjugate_symmetric(stepped, changes) if is_real else stepped, changes


def _conjugate_symmetric(pairs: Pairs, changes: np.ndarray) -> Pairs:
    """Complex arithmetic leaves a real problem's roots real, or conjugate, only to within the step's own error."""
    values, vectors = pairs
    doubt = np.abs(values) * (_SMALL_TURN * changes + 16 * EPS)
    is_real = np.abs(values.imag) <= doubt
    phases = np.sign(np.sum(vectors * vectors, axis=0)) ** 0.5
    values = np.where(is_real, values.real, values)
    vectors = np.where(is_real, unit_columns((vectors / phases).real), vectors)

    upper = np.flatnonzero(values.imag > 0)
    lower = np.flatnonzero(values.imag < 0)
    distances = np.abs(values[lower].conj() - values[upper, None])
    rows, columns = scipy.optimize.linear_sum_assignment(distances)
    agrees = distances[rows, columns] <= doubt[upper[rows]]
    values[lower[columns[agrees]]] = values[upper[rows[agrees]]].conj()
    vectors[:, lower[columns[agrees]]] = vectors[:, upper[rows[agrees]]].conj()
    return Pairs(values, vectors)


def warn_of_lost_digits(values: Array, errors: np.ndarray) -> None:
    """For a public function's roots, along the last axis."""
    places = np.argwhere(errors > TWO_DIGITS)
    if len(places) == 0:
        return
    values = backend_of(values).to_host(values)
    listed = [f"{values[tuple(place)]:.3g} at {place.tolist()}" for place in places[:_LISTED]]
    warnings.warn(
        f"INACCURATE: {len(places)} of the {values.size} roots are so ill-conditioned that they may have fewer than "
        f"two correct digits: {', '.join(listed)}{', ...' if len(places) > _LISTED else ''}. They are exact for "
        "coefficients within rounding of those given. A coarser mesh, or multipliers in place of penalties, may help",
        scipy.linalg.LinAlgWarning,
        stacklevel=5,
    )
