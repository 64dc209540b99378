"""Whether the roots of a Schur form have a gap that the rounding of neither the data nor the form could have opened."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from qme_backends import HOST

from ..._linalg import EPS, dot, exact_product, exact_terms
from ..companion import SchurForm, companion, ordered_qz
from ..problem import Equation
from .distance import Distance, distance_to_instability

WIDE_RATIO = 1.05  # a ratio of moduli that is never called a tie

_NARROW = 2000  # a relative gap below this many eps may be nothing but the rounding of the data
_DATA_ROUNDING = 2  # in the data's own eps, entry by entry
_FORM_ROUNDING = 4 * EPS  # in norm
_PATTERN_ROUNDING = 16 * EPS  # entry by entry, where only the entries' pattern keeps a gap open
_TESTED_ROOTS = 24  # whose distance from a circle is tested
_NEAR = 1e-2  # roots within this share of the boundary's modulus are corrected
_MOST_CORRECTED = 16  # each costs an SVD of the pencil
_SIMPLE = 32  # a correction this many times smaller than the distance to the next root is right to first order
_SECOND_ORDER = 16  # times its square over that distance bounds what it leaves


class Gap(NamedTuple):
    form: SchurForm  # with the roots below the gap first
    margin: float  # the relative change in the coefficients that could close it
    enclosing_radius: float = math.inf  # within which X's eigenvalues must be seen, if the form's count is unsure


def find_gap(eq: Equation, form: SchurForm, data_eps: float) -> Gap | None:
    gap = _by_distance(eq, form, data_eps)
    if gap is not None or form.excess is not None:
        return gap
    return _by_corrected_roots(eq, form, data_eps)


def _distance(eq: Equation, roots: np.ndarray, radius: float) -> Distance:
    return distance_to_instability(HOST, eq.coefficients, roots, np.float64(radius), _TESTED_ROOTS)


def _by_distance(eq: Equation, form: SchurForm, data_eps: float) -> Gap | None:
    """A wide gap has room for several circles, and any one that no root can cross shows it."""
    n = len(eq.B)
    inner = np.abs(form.roots[:n]).max()
    outer = np.abs(form.roots[n:]).min()
    rounding = _FORM_ROUNDING if form.excess is None else _FORM_ROUNDING * max(1.0, form.excess)
    for radius in (np.clip(1, 2 * inner, outer / 2), (inner * outer) ** 0.5):
        if not inner < radius < outer:
            continue
        in_norm, by_entry = _distance(eq, form.roots, radius)
        # The data were rounded entry by entry, and that may be all there is to a very narrow gap.
        is_in_the_data = by_entry > _DATA_ROUNDING * data_eps or outer > inner * (1 + _NARROW * data_eps)
        margin = float(max(in_norm, by_entry))
        if is_in_the_data and in_norm > rounding:
            return Gap(form, margin)
        if form.excess is None and by_entry > _PATTERN_ROUNDING and outer > WIDE_RATIO * inner:
            return Gap(form, margin, enclosing_radius=radius)
    return None


def _by_corrected_roots(eq: Equation, form: SchurForm, data_eps: float) -> Gap | None:
    """A narrow gap between simple roots, which the form's own rounding could have opened, closed or reversed.

    The roots beside it are corrected to those of the stored coefficients. The others are not, so they must be kept
    off by two circles that rounding cannot carry a root across.
    """
    n = len(eq.B)
    roots = form.roots[np.argsort(np.abs(form.roots))]
    moduli = np.abs(roots)
    boundary = moduli[n]
    near = np.flatnonzero(np.abs(moduli / boundary - 1) < _NEAR)
    narrowest = _NARROW * data_eps * boundary
    if n - 1 not in near or len(near) > _MOST_CORRECTED or boundary - moduli[n - 1] <= narrowest:
        return None
    if not all(_distance(eq, roots, radius).in_norm > _FORM_ROUNDING for radius in _separating_radii(moduli, near)):
        return None

    M, N = (part.astype(complex) for part in companion(*eq.coefficients))
    for k in near:
        change = _root_correction(M, N, roots[k])
        distance = min(np.abs(np.delete(roots, k) - roots[k]).min(), _NEAR * boundary)
        if not abs(change) < distance / _SIMPLE:
            return None
        moduli[k] = abs(roots[k] + change)
        narrowest = max(narrowest, _SECOND_ORDER * abs(change) ** 2 / distance)

    inner, outer = np.sort(moduli)[n - 1 : n + 1]
    if not outer - inner > narrowest:
        return None
    reordered = ordered_qz(eq, first=roots[moduli <= inner])
    return None if reordered is None else Gap(reordered, margin=EPS)


def _separating_radii(moduli: np.ndarray, near: np.ndarray) -> tuple[float, float]:
    """Radii just inside and just outside the `near` ones among the ascending moduli."""
    padded = np.r_[0, moduli, np.inf]
    below, lowest = padded[near[0] : near[0] + 2]
    highest, above = padded[near[-1] + 1 : near[-1] + 3]
    return max(lowest / 2, (below * lowest) ** 0.5), min(2 * highest, (highest * above) ** 0.5)


def _root_correction(M: np.ndarray, N: np.ndarray, z: np.complex128) -> complex:
    """yᴴ (M − z N) x / yᴴ N x for the vectors x and y of a simple root z, with an exact residual."""
    left, _, right = scipy.linalg.svd(M - z * N, check_finite=False)
    x = right[-1:].conj().T
    y_adjoint = left[:, -1].conj()
    factors = [(M, x), *((N, -part) for part in exact_terms(HOST, x, z.reshape(1, 1)))]
    residual = exact_product(HOST, np.zeros_like(x), factors)
    return (dot(y_adjoint, residual) / (dot(y_adjoint, N, x))).item()
