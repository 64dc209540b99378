"""Which variables of y = P y₋ + e have a variance, so far as the rounding of P lets that be told."""

from typing import NamedTuple

import numpy as np

from qme_backends import HOST

from .._batch import Demand
from .._linalg import adjoint, dot

_LEAK = 1000  # in eps: the share of one variable that the rounding of P may put into another
_SETTLED = 0.75  # a variance that grows by less than eps to this power has stopped
_GROWING = 0.4  # and one that grows by more than eps to this power is not moved by rounding


class Sums(NamedTuple):
    covariance: np.ndarray  # after m periods
    early: np.ndarray  # the variances after about n periods, when the shocks have reached all that they can
    added: np.ndarray  # to the variances by m periods more


class Variables(NamedTuple):
    """One that is neither could not be told."""

    is_stationary: np.ndarray
    is_reached: np.ndarray


def sort_variables(P: np.ndarray, R: np.ndarray, sums: Sums, eps: float) -> Variables:
    variances = np.abs(sums.covariance.diagonal())
    growth = np.where(sums.added == 0, 0, sums.added / variances)
    has_settled = growth <= eps**_SETTLED

    # Rounding leaks a little of the fastest-growing variable into the others, and may be all there is to a tiny one.
    leak = (_LEAK * eps) ** 2
    fastest = np.max(sums.added / sums.early, where=sums.early > 0, initial=0)
    is_tiny = sums.early < leak * sums.early.max()
    is_reached = (growth > max(eps**_GROWING, leak * fastest)) & ~is_tiny

    # The moments that have settled must be those of the period before.
    residual = dot(P, sums.covariance, adjoint(HOST, P)) + R - sums.covariance
    sizes = np.sqrt(np.maximum(variances, leak * sums.early.max()))
    is_balanced = np.abs(residual) <= Demand(eps).acceptable_error * np.outer(sizes, sizes)
    return Variables(has_settled & np.all(is_balanced | ~has_settled, axis=1), is_reached)
