"""Proofs that a vibrating system is overdamped, from its coefficients on the host.

A symmetric one is so just when M > 0, K ≥ 0 and Q(−ρ) < 0 for some rate ρ > 0 (Guo and Lancaster, 2005). Three Cholesky
factorisations show that, whatever found ρ.
"""

import numpy as np
import scipy.linalg

from .._linalg import EPS
from .._roots import Quadratic, condition_at, rounding_level

_FACTORING = 4 * EPS  # what forming a matrix and factoring it do to each entry
_ASSEMBLY = 8  # roundings of each entry by which the stiffness of a free structure may miss being semidefinite


def has_positive_mass(M: np.ndarray) -> bool:
    return _is_definite(M, np.abs(M), _FACTORING)


def is_supported(K: np.ndarray, eps: float) -> bool:
    """Whether K > 0 beyond the data's rounding, so that there is no rigid-body mode."""
    return _is_definite(K, np.abs(K), _ASSEMBLY * eps)


def has_no_negative_stiffness(K: np.ndarray, eps: float) -> bool:
    """Whether K ≥ 0 up to the data's rounding."""
    has_springs = K.any(axis=0)
    K = K[np.ix_(has_springs, has_springs)]
    return _is_definite(K, np.abs(K), -_ASSEMBLY * eps)


def separates(system: Quadratic, rate: float, eps: float) -> bool:
    """Whether Q(−rate) < 0 beyond the data's rounding. Then n modes decay more slowly than that, and n faster."""
    M, D, K = system.coefficients
    sizes = rate * np.abs(M) + np.abs(D) + np.abs(K) / rate
    return _is_definite(D - rate * M - K / rate, sizes, eps + _FACTORING)


def only_decays(system: Quadratic, roots: np.ndarray, eps: float) -> bool:
    """Whether every root is real and at most zero, or rounding can have moved it from there."""
    nearest = np.minimum(roots.real, 0)
    strays = np.flatnonzero((roots != nearest) & (roots.imag >= 0))
    strays = strays[np.argsort(-np.abs(1 - nearest[strays] / roots[strays]))]
    return all(_is_root_to_rounding(system, (roots[k] + nearest[k]) / 2, eps) for k in strays)


def are_apart(system: Quadratic, slow: complex, fast: complex, eps: float) -> bool:
    """Whether rounding cannot join two real roots."""
    return not _is_root_to_rounding(system, (slow + fast).real / 2, eps)


def _is_root_to_rounding(system: Quadratic, z: complex, eps: float) -> bool:
    # The data may be off by their own eps, and the roots by the backward error of double precision.
    return condition_at(system, z) * (eps + rounding_level(system.order)) > 1


def _is_definite(N: np.ndarray, sizes: np.ndarray, margin: float) -> bool:
    """Whether N stays definite when each entry changes by `margin` of its size; if that is negative, can become so."""
    scales = np.sqrt(sizes.diagonal())
    if not np.all(scales > 0):
        return False
    # By Gershgorin's theorem, in the units that make the diagonal one, no such change exceeds this diagonal.
    reduced = np.array(N)
    reduced[np.diag_indices(len(N))] -= margin * scales * (sizes * (1 / scales)).sum(axis=1)
    factor, info = scipy.linalg.lapack.dpotrf(reduced.T, overwrite_a=True, clean=False)
    return bool(info == 0 and np.isfinite(factor.diagonal()).all())
