"""The moments of one model that has unit roots, on the host.

The covariance after m periods from the steady state is summed by doubling, for an m by which all that the stable roots
carry has died away. A variable is stationary if the next m periods add nothing to its variance. Products treat each
variable in its own units, so a small one is judged as well as a large one. Each covariance is kept as a factor L of
L Lᴴ, so that a difference of variables that wander far loses half as many digits.
"""

import math

import numpy as np
import scipy.linalg

from qme_backends import HOST

from .._batch import nan_like
from .._linalg import EPS, NARROWEST_GAP, Doubled, Powers, adjoint, dot, epsilon, square_until_small, to_double
from ._check_unit_roots import Sums, cancels, sort_variables

_MARGIN = 1e-6  # as far inside the unit circle as the default threshold is outside


def unit_root_margin(eps: float) -> float:
    return max(_MARGIN, NARROWEST_GAP * eps / 16)


def beside_unit_roots(P: np.ndarray, Q: np.ndarray, S: np.ndarray) -> np.ndarray:
    """The covariance, for shocks that have the covariance S. It is NaN where it is not known."""
    eps = epsilon(HOST, P)
    P, Q, S = (to_double(HOST, M) for M in (P, Q, S))
    moduli = np.abs(HOST.eigvals(P))
    slowest = moduli.max(where=moduli < 1 - unit_root_margin(eps), initial=EPS)
    sums = _partial_sums(P, dot(Q, _square_root(S, eps)), len(P) + math.log(EPS) / math.log(slowest), eps)

    is_stationary, is_reached = sort_variables(sums, eps)
    covariance = (sums.covariance + sums.covariance.conj().T) / 2
    covariance[~(is_stationary[:, None] & is_stationary)] = nan_like(HOST, Q)
    covariance[is_reached, is_reached] = math.inf
    return covariance


def _square_root(S: np.ndarray, eps: float) -> np.ndarray:
    """An L with L Lᴴ = S, and no column for an eigenvalue of the correlations that is mere rounding."""
    deviations = np.sqrt(np.abs(S.diagonal()))[:, None]
    divisors = np.where(deviations > 0, deviations, 1)
    values, vectors = scipy.linalg.eigh(S / divisors / divisors.T)
    return deviations * vectors * np.sqrt(np.where(values > 4 * len(S) * eps, values, 0))


def _partial_sums(P: np.ndarray, impact: np.ndarray, periods: float, eps: float) -> Sums:
    early = _variances(_after(len(P), P, impact).total)
    is_rounding = cancels(P, early, eps)[:, None]
    if is_rounding.any():  # it is zero, and must pass nothing on to its lags
        return _partial_sums(np.where(is_rounding, 0, P), np.where(is_rounding, 0, impact), periods, eps)

    # Plain squares would move a unit root and its vector by a rounding in each period.
    end = _after(periods, Doubled(P, np.zeros_like(P)), impact)
    L = end.total
    return Sums(
        covariance=_product(L),
        one_period_on=_product(impact) + _product(dot(P, L)),
        periods=2 * float(end.m),
        early=early,
        added=_variances(dot(end.P.high, dot(end.P.high, L))),
    )


def _after(periods: float, P: np.ndarray | Doubled, impact: np.ndarray) -> Powers:
    """Its total is the factor of the covariance after at least so many periods."""

    def doubled(L: np.ndarray, power: np.ndarray, *_: object) -> np.ndarray:
        L = np.concatenate([L, dot(power, L)], axis=1)
        if L.shape[1] <= len(L):
            return L
        (triangle,) = scipy.linalg.qr(L.T, mode="r", check_finite=False)
        return triangle[: len(L)].T

    start = Powers.start(HOST, P, None, total=impact)
    return square_until_small(HOST, start, doubled, small=0, most_steps=math.ceil(math.log2(periods)))


def _product(L: np.ndarray) -> np.ndarray:
    return dot(L, adjoint(HOST, L))


def _variances(L: np.ndarray) -> np.ndarray:
    return np.sum(np.abs(L) ** 2, axis=1)
