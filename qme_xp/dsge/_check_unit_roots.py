"""Which variables of y = P y₋ + e have a variance, so far as the rounding of P lets that be told."""

from typing import NamedTuple

import numpy as np

from .._batch import Demand

_LEAK = 1000  # in eps: the share of one variable that the rounding of P may put into another
_SHARE = 7 / 8  # a variance that grows by less than eps to this power in each period has stopped
CANCELLATION = 16  # times its rounding: a sum that is smaller is taken for zero


class Sums(NamedTuple):
    covariance: np.ndarray  # after m periods
    one_period_on: np.ndarray  # the same after m + 1, by other products
    periods: float  # m
    early: np.ndarray  # the variances after about n periods, when the shocks have reached all that they can
    added: np.ndarray  # to the variances by m periods more


class Variables(NamedTuple):
    """One that is neither could not be told."""

    is_stationary: np.ndarray
    is_reached: np.ndarray


def cancels(P: np.ndarray, variances: np.ndarray, eps: float) -> np.ndarray:
    """Whether each variable is nothing but the rounding of the terms that it is the sum of."""
    deviations = np.sqrt(variances)
    return (deviations > 0) & (deviations < CANCELLATION * eps * np.sum(np.abs(P) * deviations, axis=1))


def sort_variables(sums: Sums, eps: float) -> Variables:
    acceptable = Demand(eps).acceptable_error
    variances = np.abs(sums.covariance.diagonal())
    growth = np.where(sums.added == 0, 0, sums.added / variances)
    most_added = eps**_SHARE * sums.periods * sums.early
    has_settled = (sums.added <= most_added) & (growth <= acceptable)

    # Rounding leaks a little of the fastest-growing variable into the others, and may be all there is to a tiny one.
    leak = (_LEAK * eps) ** 2
    fastest = np.max(sums.added / sums.early, where=sums.early > 0, initial=0)
    is_tiny = sums.early < leak * sums.early.max()
    is_reached = (sums.added > most_added) & (growth > leak * fastest) & ~is_tiny

    # The moments that have settled must be those of the next period.
    sizes = np.sqrt(np.maximum(variances, leak * sums.early.max()))
    is_balanced = np.abs(sums.one_period_on - sums.covariance) <= acceptable * np.outer(sizes, sizes)
    return Variables(has_settled & np.all(is_balanced | ~has_settled, axis=1), is_reached)
