"""Proofs that a vibrating system is overdamped, from its coefficients.

A symmetric one is so just when M > 0, K ≥ 0 and Q(−ρ) < 0 for some rate ρ > 0 (Guo and Lancaster, 2005). Three Cholesky
factorisations show that, whatever found ρ.
"""

import math

import numpy as np

from qme_backends import HOST, Array, Backend

from .._linalg import dense, each, epsilon, norm_inf
from .._roots import Quadratic, condition_at, rounding_level

_FACTORING = 4  # roundings: what forming a matrix and factoring it do to each entry
_ASSEMBLY = 8  # roundings of each entry by which the stiffness of a free structure may miss being semidefinite


def is_overdamped_at(be: Backend, M: Array, D: Array, K: Array, rate: Array) -> Array:
    """Whether that rate shows it, for a symmetric system with no rigid-body mode."""
    eps = epsilon(be, M)
    # Each factorisation waits for the one before it, as several at once can hang JAX.
    holds = separates(be, M, D, K, rate, eps)
    holds = has_positive_mass(be, be.xp.where(each(holds), M, 0.0))
    return is_supported(be, be.xp.where(each(holds), K, 0.0), eps)


def has_positive_mass(be: Backend, M: Array) -> Array:
    return _is_definite(be, M, be.xp.abs(M), _FACTORING * epsilon(be, M))


def is_supported(be: Backend, K: Array, eps: float) -> Array:
    """Whether K > 0 beyond the data's rounding, so that there is no rigid-body mode."""
    return _is_definite(be, K, be.xp.abs(K), _ASSEMBLY * eps)


def has_no_negative_stiffness(K: np.ndarray, eps: float) -> bool:
    """Whether K ≥ 0 up to the data's rounding."""
    has_springs = K.any(axis=0)
    K = K[np.ix_(has_springs, has_springs)]
    return K.size == 0 or bool(_is_definite(HOST, K, np.abs(K), -_ASSEMBLY * eps))


def separates(be: Backend, M: Array, D: Array, K: Array, rate: Array, eps: float) -> Array:
    """Whether Q(−rate) < 0 beyond the data's rounding. Then n modes decay more slowly than that, and n faster."""
    xp = be.xp
    rate = each(rate)
    sizes = rate * xp.abs(M) + xp.abs(D) + xp.abs(K) / rate
    return _is_definite(be, D - rate * M - K / rate, sizes, eps + _FACTORING * epsilon(be, M))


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


def _is_definite(be: Backend, N: Array, sizes: Array, margin: float) -> Array:
    """Whether N stays definite when each entry changes by `margin` of its size; if that is negative, can become so."""
    scales = be.xp.sqrt(be.xp.linalg.diagonal(sizes))[..., None]
    # By Gershgorin's theorem, in the units that make the diagonal one, no such change exceeds this diagonal.
    reduced = N - dense(be, margin * scales * be.matmul(sizes, 1 / scales))
    return be.xp.all(scales > 0, axis=(-2, -1)) & (norm_inf(be, be.inverse_cholesky(reduced)) < math.inf)
