"""A nonsymmetric system: its modes, and whether they make it overdamped."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._linalg import unit_columns
from .._roots import Pairs
from .._solve import certify
from . import _check_overdamping as overdamping
from ._host import System
from ._spectrum import spectrum_if_regular

NO_GAP = "no gap was found between n slow modes and n fast ones with independent shapes"

_PLACES_IN_GAP = (0.5, 0.99)  # at which the unit of time is put for the paper's hypotheses, besides the caller's


class Finding(NamedTuple):
    pairs: Pairs | None  # checked, and by ascending modulus; None if there is a flaw
    flaw: str | None = None  # why the system is not overdamped


def examine(system: System) -> Finding:
    spectrum = spectrum_if_regular(system.in_double)
    if spectrum is None or not np.isfinite(spectrum.values).all():
        return Finding(None, "M is singular")
    pairs = Pairs(spectrum.values, spectrum.vectors)
    has_solvents = bool(system.solvents().success)
    if overdamping.only_decays(system.in_double, pairs.values, system.eps):
        # The solver may have refused solvents that exist, for their accuracy.
        return Finding(pairs) if has_solvents or _has_two_sets(system, pairs) else Finding(None, NO_GAP)
    if has_solvents and _meets_hypotheses(system, pairs.values):
        return Finding(pairs)
    return Finding(None, "a mode swings or grows")


def _has_two_sets(system: System, pairs: Pairs) -> bool:
    """Whether real modes fall into n slow ones and n fast ones, each with independent shapes."""
    host = system.in_double
    n = host.order
    if not overdamping.are_apart(host, pairs.values[n - 1], pairs.values[n], system.eps):
        return False
    shapes = unit_columns(pairs.vectors, -host.neutral_scaling.columns)
    halves = (shapes[:, :n], shapes[:, n:])
    # Two vectors that rounding has made of one are about √eps apart.
    singular_values = (scipy.linalg.svdvals(unit_columns(half.T), check_finite=False) for half in halves)
    return all(values[-1] > system.eps**0.5 * values[0] for values in singular_values)


def _meets_hypotheses(system: System, values: np.ndarray) -> bool:
    """Whether the paper's hypotheses hold as given, or with time in a unit that lies in the gap."""
    M, D, K = system.matrices
    n = system.in_double.order
    inner, outer = np.abs(values[n - 1 : n + 1]).tolist()
    rates = [1, *(inner + place * (outer - inner) for place in _PLACES_IN_GAP)]
    return any(certify(rate**2 * M, rate * D, K).ok for rate in rates)
