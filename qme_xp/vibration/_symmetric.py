"""A symmetric system: whether it is overdamped, and then its real modes."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from qme_backends import HOST

from .._linalg import EPS, dot, exact_times, unit_columns
from .._roots import Pairs, Quadratic, judge_pairs, newton_step, stores_no_energy
from . import _check_overdamping as overdamping
from ._host import System
from ._solvents import modes_of_solvents
from ._spectrum import checked_spectrum, refuse_modes

WEAK_DAMPING = "xᵀDx > 2 √(xᵀMx · xᵀKx) fails for some x, or holds only within rounding"

_BISECTIONS = 64  # of the logarithm of a rate, which exhaust double precision
_PROPOSALS = 4  # the solvents' own modes, and three corrections, which take two correct digits to sixteen


class _Rates(NamedTuple):
    """Those between which every rate that separates the slow modes from the fast ones must lie."""

    slow: float
    fast: float


def flaw_of(system: System) -> str | None:
    """Why the system is not overdamped; None if it is."""
    M, _, K = system.in_double.coefficients
    if not overdamping.has_positive_mass(HOST, M):
        return "M is singular, or not positive"
    if not overdamping.has_no_negative_stiffness(K, system.eps):
        return "a mode grows, as K is not positive"
    return None if _has_separating_rate(system.in_double, system.eps) else WEAK_DAMPING


def _has_separating_rate(system: Quadratic, eps: float) -> bool:
    """By bisection. A rate that fails has a shape x to show for it, whose own two rates narrow the search."""
    M, D, K = system.coefficients
    slow, fast = _rates_of(M.diagonal(), D.diagonal(), K.diagonal())
    for _ in range(_BISECTIONS):
        if not slow * (1 + EPS) < fast:
            break
        rate = math.sqrt(slow) * math.sqrt(fast) if slow > 0 else fast / 2
        if overdamping.separates(HOST, M, D, K, np.float64(rate), eps):
            return True
        x = _least_damped_shape(system, rate)
        mass, damping, stiffness = (dot(x, N, x) for N in system.coefficients)
        own = _rates_of(mass, damping, stiffness)
        slow = max(slow, own.slow)
        fast = min(fast, own.fast)
        # A shape that fails only within rounding still tells on which side to go on.
        if 2 * mass * rate < damping:
            slow = max(slow, rate)
        else:
            fast = min(fast, rate)
    return False


def _rates_of(mass: np.ndarray, damping: np.ndarray, stiffness: np.ndarray) -> _Rates:
    """For oscillators of one degree of freedom."""
    stiffness = np.maximum(stiffness, 0)
    critical = 2 * np.sqrt(mass) * np.sqrt(stiffness)
    if not np.all(damping > critical):
        return _Rates(math.inf, 0)
    half_sum = damping * (1 + np.sqrt(1 - (critical / damping) ** 2)) / 2
    return _Rates(float(np.max(stiffness / half_sum)), float(np.min(half_sum / mass)))


def _least_damped_shape(system: Quadratic, rate: float) -> np.ndarray:
    M, D, K = system.coefficients
    units = 1 / np.sqrt(D.diagonal())
    margin = (D - rate * M - K / rate) * units * units[:, None]
    _, vectors = scipy.linalg.eigh(margin, subset_by_index=(0, 0), check_finite=False)
    return units * vectors[:, 0]


def real_modes(system: System) -> Pairs:
    """Those of an overdamped system, checked: from its solvents, or else from its roots.

    Only the roots come with a decision about the rank of K, which a rigid-body mode needs.
    """
    is_supported = overdamping.is_supported(HOST, system.in_double.C, system.eps)
    pairs = _from_solvents(system.in_double) if is_supported else None
    if pairs is not None:
        return pairs

    found = checked_spectrum(system.in_double)
    pairs = _real(Pairs(found.values, found.vectors))
    if not is_supported:
        pairs = _with_rigid_modes(system, pairs)
    spectrum = judge_pairs(system.in_double, pairs, system.eps)
    if not spectrum.is_accepted:
        refuse_modes(f"the best real one has a backward error of {spectrum.error:.1e}")
    return pairs


def _from_solvents(system: Quadratic) -> Pairs | None:
    pairs = modes_of_solvents(HOST, *system.coefficients)
    if not np.isfinite(pairs.values).all():
        return None
    for _ in range(_PROPOSALS):
        if judge_pairs(system, pairs).is_accepted:
            return pairs
        # A solvent has its eigenvalues only to eps of the largest, too little for the fastest modes of a fine mesh.
        pairs = _real(newton_step(system.coefficients, pairs, pairs))
    return None


def _real(pairs: Pairs) -> Pairs:
    """Rounding may have made a conjugate pair of two equal roots. Their vectors span the same plane as its parts."""
    values, vectors = pairs
    return Pairs(values.real, unit_columns(np.where(values.imag > 0, vectors.imag, vectors.real)))


def _with_rigid_modes(system: System, pairs: Pairs) -> Pairs:
    """With zero for the root of each rigid-body motion that the rounding of K has spoilt."""
    K = system.in_double.C
    slow = np.argsort(np.abs(pairs.values))[: len(K)]
    X = pairs.vectors[:, slow]
    forces = exact_times(K, X)
    energies = np.maximum(np.sum(X * forces, axis=0), 0)
    # By Temple's bound, the error of a vector adds up to this much to its energy.
    gap = energies.min(where=energies > EPS * np.abs(K).max(), initial=np.inf)
    is_rigid = stores_no_energy(K, X, X, energies, np.sum(forces**2, axis=0) / gap * (energies < gap), system.eps)
    values = np.array(pairs.values)
    values[slow[is_rigid]] = 0
    return Pairs(values, pairs.vectors)
