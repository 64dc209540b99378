"""The moments of one model that has unit roots, on the host.

The covariance after m periods from the steady state is summed by doubling, for an m by which all that the stable roots
carry has died away. A variable is stationary if the next m periods add nothing to its variance. Products treat each
variable in its own units, so a small one is judged as well as a large one.
"""

import math

import numpy as np

from qme_backends import HOST

from .._batch import nan_like
from .._linalg import EPS, NARROWEST_GAP, Powers, adjoint, dot, epsilon, square_until_small, to_double
from ._check_unit_roots import Sums, sort_variables

_MARGIN = 1e-6  # as far inside the unit circle as the default threshold is outside


def unit_root_margin(eps: float) -> float:
    return max(_MARGIN, NARROWEST_GAP * eps / 16)


def beside_unit_roots(P: np.ndarray, R: np.ndarray) -> np.ndarray:
    """The covariance, for shocks that add R in each period. It is NaN where it is not known."""
    eps = epsilon(HOST, P)
    P = to_double(HOST, P)
    R = to_double(HOST, R)
    moduli = np.abs(HOST.eigvals(P))
    slowest = moduli.max(where=moduli < 1 - unit_root_margin(eps), initial=EPS)
    sums = _partial_sums(P, R, periods=len(P) + math.log(EPS) / math.log(slowest))

    is_stationary, is_reached = sort_variables(sums, eps)
    covariance = (sums.covariance + sums.covariance.conj().T) / 2
    covariance[~(is_stationary[:, None] & is_stationary)] = nan_like(HOST, R)
    covariance[is_reached, is_reached] = math.inf
    return covariance


def _partial_sums(P: np.ndarray, R: np.ndarray, periods: float) -> Sums:
    def later(power: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        return dot(power, covariance, adjoint(HOST, power))

    def doubled(sums: list[np.ndarray], power: np.ndarray, _: None) -> list[np.ndarray]:
        return [covariance + later(power, covariance) for covariance in sums]

    def after(periods: float, *first_terms: np.ndarray) -> Powers:
        start = Powers.start(HOST, P, None, total=list(first_terms))
        return square_until_small(HOST, start, doubled, small=0, most_steps=math.ceil(math.log2(periods)))

    (early,) = after(len(P), R).total
    end = after(periods, R, later(P, R))
    covariance, without_first = end.total
    added = later(dot(end.P, end.P), covariance)
    return Sums(
        covariance=covariance,
        one_period_on=R + without_first,
        periods=2 * float(end.m),
        early=np.abs(early.diagonal()),
        added=np.abs(added.diagonal()),
    )
