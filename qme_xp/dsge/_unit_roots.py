"""The moments of the stationary variables of one model that has unit roots, on the host.

With the unit roots first in a Schur form P = Z T Zᴴ, the coordinates w = Z₂ᴴ y follow T₂₂ alone, which is stable. A
variable is stationary just when its row of Z₁ is zero, and it is then a combination of w.
"""

import math

import numpy as np
import scipy.linalg

from qme_backends import HOST

from .._accuracy.unit_roots import sort_variables
from .._engine import solve_stein_equation
from .._linalg.dtypes import epsilon, to_double
from .._linalg.failed import nan_like
from .._linalg.stein import NARROWEST_GAP

_MARGIN = 1e-6  # as far inside the unit circle as the default threshold is outside


def unit_root_margin(eps: float) -> float:
    return max(_MARGIN, NARROWEST_GAP * eps / 16)


def beside_unit_roots(P: np.ndarray, R: np.ndarray) -> np.ndarray:
    """The covariance, for shocks that add R in each period. It is NaN where it is not known."""
    eps = epsilon(HOST, P)
    P = to_double(HOST, P)
    _, (balancing, _) = scipy.linalg.matrix_balance(P, permute=False, separate=True)
    covariance = _in_units(P, R, balancing[:, None], eps)
    if np.isnan(covariance.diagonal()).any():  # balancing leaves the variables that are no states as wild as they were
        other = _in_units(P, R, _by_size(P, R), eps)
        return min(covariance, other, key=lambda found: np.isnan(found.diagonal()).sum())
    return covariance


def _in_units(P: np.ndarray, R: np.ndarray, units: np.ndarray, eps: float) -> np.ndarray:
    unknown = np.full_like(R, nan_like(HOST, R))
    P = P * (units.T / units)
    R = R / (units * units.T)
    try:
        T, Z, count = scipy.linalg.schur(P, "complex", sort=lambda root: abs(root) > 1 - unit_root_margin(eps))
    except np.linalg.LinAlgError:
        return unknown

    covariance = np.zeros_like(T)
    if count < len(P):
        stable = T[count:, count:]
        basis = Z[:, count:]
        of_w = solve_stein_equation(HOST, stable, basis.conj().T @ R @ basis, stable.conj().T).solution.X
        covariance = basis @ of_w @ basis.conj().T
    covariance = (covariance + covariance.conj().T) / 2 * (units * units.T)

    is_stationary, is_reached = sort_variables(T, Z, count, eps)
    result = np.where(
        is_stationary[:, None] & is_stationary, covariance if np.iscomplexobj(R) else covariance.real, unknown
    )
    result[is_reached, is_reached] = math.inf
    return result


def _by_size(P: np.ndarray, R: np.ndarray) -> np.ndarray:
    """A column of powers of two, in which each variable has about the size that the shocks give it in n periods."""
    sizes = np.abs(P)
    decay = 1 / max(1.0, float(np.abs(np.linalg.eigvals(sizes)).max()))
    units = np.sqrt(np.abs(R.diagonal()))
    for _ in range(len(P)):
        units = np.maximum(units, decay * (sizes @ units))
    return HOST.power_of_two(units)[:, None]
