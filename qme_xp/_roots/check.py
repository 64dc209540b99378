"""The check of a list of eigenpairs: each pair solves the equation, and no root is missing or comes twice.

It uses products with the coefficients and determinants of Q(z), and nothing of how the pairs were found.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._linalg import EPS, dot, exponents, ldexp, matching_scaling, unit_columns
from .quadratic import Quadratic
from .staircase import Pairs

MOST_ROUNDINGS = 8  # acceptance means backward errors below this many (n + 2) eps
LEEWAY = 16  # in scaled units they may be this much larger, as those are exact only in the middle of a band
_POWER_STEPS = 3  # towards a 2-norm. They leave it too small, which only makes the check stricter
_POINT_SPACING = 12  # bits between the moduli at which the determinant is compared
_FAR = (16, 48, 144)  # bits beyond the other roots at which a root that is called zero or infinite is looked for
_DIRECTIONS = np.exp(1j * np.pi * np.arange(12) / 6)  # of which each point takes that farthest from the roots
_TELLING = 0.5  # a determinant with a larger relative uncertainty says nothing


class Errors(NamedTuple):
    """‖Q(z) x‖ / ((|z|² ‖A‖ + |z| ‖B‖ + ‖C‖) ‖x‖) for each pair, and ‖A x‖ / (‖A‖ ‖x‖) at infinity."""

    given: np.ndarray  # in the caller's units
    scaled: np.ndarray  # in those that suit the root, where a large entry cannot hide the others

    @property
    def worse(self) -> np.ndarray:
        return np.maximum(self.given, self.scaled / LEEWAY)


class Spectrum(NamedTuple):
    """The verdict on all 2n pairs."""

    values: np.ndarray
    vectors: np.ndarray
    error: float  # the largest backward error
    is_accepted: bool


def rounding_level(n: int, eps: float = EPS) -> float:
    """The backward error of a stable method."""
    return (n + 2) * eps


def backward_limit(n: int, eps: float = EPS) -> float:
    """The largest backward error that is accepted."""
    return MOST_ROUNDINGS * rounding_level(n, eps)


def judge_pairs(quadratic: Quadratic, pairs: Pairs, eps: float = EPS, errors: Errors | None = None) -> Spectrum:
    """`errors` are the pairs' own, where the caller has them from `backward_errors` already."""
    if errors is None:
        errors = backward_errors(quadratic, pairs)
    error = float(errors.worse.max())
    is_small = error <= backward_limit(quadratic.order, eps)
    is_accepted = is_small and _is_complete(quadratic, pairs.values, eps)
    return Spectrum(pairs.values, pairs.vectors, error, is_accepted)


def backward_errors(quadratic: Quadratic, pairs: Pairs) -> Errors:
    given = normwise_errors(quadratic.coefficients, pairs)
    if quadratic.is_well_scaled:
        return Errors(given, given)

    scaled = np.full(len(given), np.inf)
    moduli = np.abs(pairs.values)
    ordinary = np.flatnonzero((moduli > 0) & (moduli < np.inf))
    bands = quadratic.bands_of(pairs.values[ordinary])
    for scale in np.unique(bands).tolist():
        which = ordinary[bands == scale]
        local = quadratic.at(scale)
        scaled[which] = normwise_errors(local.coefficients, local.to_scaled(pairs.take(which)))

    for M, is_end in ((quadratic.C, moduli == 0), (quadratic.A, moduli == np.inf)):
        if is_end.any():
            scaled[is_end] = _null_errors(quadratic, M, pairs.vectors[:, is_end])
    return Errors(given, scaled)


def _null_errors(quadratic: Quadratic, M: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """‖M x‖ / (‖M‖ ‖x‖) for one of the coefficients, in the units that level it alone."""
    scaling = matching_scaling(exponents(M), quadratic.neutral_scaling)
    M = ldexp(M, scaling.of_entries)
    residuals = np.linalg.norm(dot(M, unit_columns(vectors, -scaling.columns)), axis=0)
    return _ratios(residuals, _norm(M))


def condition_at(quadratic: Quadratic, z: complex) -> float:
    """The reciprocal of the least backward error of z as a root, in scaled units."""
    return _determinant(quadratic, z).condition


def normwise_errors(coefficients: Sequence[Any], pairs: Pairs, order: float = 2) -> np.ndarray:
    """The backward errors in the 2-norm, or in the ∞-norm, which can be had exactly of a sparse matrix too.

    The vectors are of moderate length. Exponents are kept apart until they have been compared, so nothing overflows.
    """
    is_infinite = np.isinf(pairs.values)
    _, scales = np.frexp(np.abs(pairs.values))
    fractions = ldexp(np.where(is_infinite, 1, pairs.values), -scales)
    factors = np.array([fractions * fractions, fractions, np.ones_like(fractions)])
    factors[1:, is_infinite] = 0
    peaks = exponents(np.array([abs(M).max() for M in coefficients]))
    sizes = np.where(factors == 0, -np.inf, peaks[:, None] + np.outer([2, 1, 0], scales))
    weights = factors * np.exp2(np.nan_to_num(sizes - sizes.max(axis=0), nan=-np.inf))

    residuals = np.zeros((1, len(scales)))
    bounds = np.zeros(len(scales))
    for M, peak, weight in zip(coefficients, peaks, weights, strict=True):
        if peak == -np.inf:
            continue
        M = ldexp(M, -int(peak))
        residuals = residuals + dot(M, pairs.vectors) * weight
        bounds += (_norm(M) if order == 2 else abs(M).sum(axis=1).max()) * np.abs(weight)
    lengths = np.linalg.norm(pairs.vectors, order, axis=0)
    is_sound = (lengths > 0) & (lengths < np.inf) & ~np.isnan(pairs.values)
    return np.where(is_sound, _ratios(np.linalg.norm(residuals, order, axis=0), bounds * lengths), np.inf)


def _ratios(residuals: np.ndarray, bounds: np.ndarray | float) -> np.ndarray:
    ratios = np.where(residuals == 0, 0, residuals / bounds)
    return np.where(np.isnan(ratios), np.inf, ratios)


def _norm(M: np.ndarray) -> float:
    """A close lower bound on the 2-norm of a matrix whose entries are at most about one."""
    row = M[np.abs(M).sum(axis=1).argmax()]
    for _ in range(_POWER_STEPS):
        row = dot((dot(M, row.conj())).conj(), M)
    length = np.linalg.norm(row)
    return float(np.linalg.norm(dot(M, row.conj())) / length) if length > 0 else 0.0


class _Determinant(NamedTuple):
    logarithm: complex
    condition: float  # of the scaled Q(z), against the size of its terms


def _is_complete(quadratic: Quadratic, values: np.ndarray, eps: float) -> bool:
    """Whether det Q(z) / ∏ (z − root) is the same at points of every modulus, as far as rounding lets one tell."""
    finite = values[np.isfinite(values)]
    backward_error = backward_limit(quadratic.order, eps)
    radii = _radii(quadratic, values)
    quotients = np.zeros(len(radii), complex)
    doubts = np.zeros(len(radii))
    for k, radius in enumerate(radii.tolist()):
        z = clear_point(radius, finite)
        determinant = _determinant(quadratic, z)
        quotients[k] = determinant.logarithm - np.log(z - finite.astype(complex)).sum()
        doubts[k] = min(1, backward_error * determinant.condition + math.sqrt(eps))

    # Neighbouring points are compared. The doubt about roots of another modulus fades with the ratio of the two.
    fading = np.minimum(1, np.minimum(radii / radii[:-1, None], radii[1:, None] / radii))
    allowed = dot(fading, doubts)
    residuals = np.abs(np.expm1(np.diff(quotients)))
    return bool(np.all((residuals <= allowed) | (allowed > _TELLING)))


def _radii(quadratic: Quadratic, values: np.ndarray) -> np.ndarray:
    """Inside, among and outside the roots."""
    moduli = np.abs(values).astype(float)
    scales = np.log2(moduli[(moduli > 0) & (moduli < np.inf)])
    if len(scales) == 0:
        scales = np.array([quadratic.centre])
    lowest = scales.min() - 1
    highest = scales.max() + 1
    points = list(np.linspace(lowest, highest, 2 + int((highest - lowest) // _POINT_SPACING)))
    if np.any(moduli == 0):
        points += [lowest - bits for bits in _FAR]
    if np.any(moduli == np.inf):
        points += [highest + bits for bits in _FAR]
    radii = np.exp2(sorted(points))
    return radii[(radii > 0) & (radii < np.inf)]


def clear_point(radius: float, roots: np.ndarray) -> complex:
    """One of that modulus. It is real where that is as good, since real factors cost a quarter."""
    distances = np.abs(radius * _DIRECTIONS[:, None] - roots).min(axis=1, initial=np.inf)
    if distances[0] >= distances.max() / 2:
        return radius
    return radius * _DIRECTIONS[distances.argmax()]


def _determinant(quadratic: Quadratic, z: complex) -> _Determinant:
    _, scale = math.frexp(abs(z))
    local = quadratic.at(scale)
    Q = local.evaluate(ldexp(np.array(z), -scale).item())
    getrf, gecon = scipy.linalg.get_lapack_funcs(("getrf", "gecon"), (Q,))
    factors, pivots, info = getrf(Q.T, overwrite_a=True)
    if info != 0:
        return _Determinant(-math.inf, math.inf)
    size = sum(np.abs(M).sum(axis=1).max() for M in local.coefficients)
    reciprocal, _ = gecon(factors, size)
    swaps = np.count_nonzero(pivots != np.arange(len(Q)))
    shift = int(local.scaling.rows.sum()) + int(local.scaling.columns.sum())
    logarithm = np.log(factors.diagonal().astype(complex)).sum() + 1j * math.pi * swaps - shift * math.log(2)
    return _Determinant(logarithm, 1 / reciprocal if reciprocal > 0 else math.inf)
