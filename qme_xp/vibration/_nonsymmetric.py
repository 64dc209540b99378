"""A nonsymmetric system: its modes, and whether they make it overdamped."""

from typing import NamedTuple

import numpy as np

from .._batch import Solution, memory
from .._linalg import unit_columns
from .._roots import Pairs, eigenpairs, judge_pairs
from .._solve import certify
from . import _check_overdamping as overdamping
from ._inputs import System
from ._spectrum import refuse_modes

NO_GAP = "no gap was found between n slow modes and n fast ones with independent shapes"

_PLACES_IN_GAP = (0.5, 0.99)  # at which the unit of time is put for the paper's hypotheses, besides the caller's


class Finding(NamedTuple):
    pairs: Pairs | None  # checked, and by ascending modulus; None if there is a flaw
    flaw: str | None = None  # why the system is not overdamped


def examine(system: System) -> Finding:
    solution = system.solvents()
    pairs = _checked_modes(system, solution)
    if pairs is None or not np.isfinite(pairs.values).all():
        return Finding(None, "M is singular")
    has_solvents = bool(solution.success)
    if overdamping.only_decays(system.host, pairs.values, system.eps):
        # The solver may have refused solvents that exist, for their accuracy.
        return Finding(pairs) if has_solvents or _has_two_sets(system, pairs) else Finding(None, NO_GAP)
    if has_solvents and _meets_hypotheses(system, pairs.values):
        return Finding(pairs)
    return Finding(None, "a mode swings or grows")


def _checked_modes(system: System, solution: Solution) -> Pairs | None:
    """None for a singular system."""
    memory.require_schur_form(system.host.order, is_complex=False)
    if bool(solution.success):
        # The host takes the eigenvalues, because it gives exact conjugates, and so one order on every device.
        slow, of_X = np.linalg.eig(system.be.to_host(solution.X).astype(float))
        reciprocals, of_Y = np.linalg.eig(system.be.to_host(solution.Y).astype(float))
        pairs = Pairs(np.r_[slow, 1 / reciprocals], np.c_[of_X, of_Y])
        # Only a decision about rank can tell a zero or infinite root from its rounding.
        is_clear = min(np.abs(half).min() / np.abs(half).max() for half in (slow, reciprocals)) > system.eps**0.5
        if is_clear and judge_pairs(system.host, pairs, system.eps).is_accepted:
            return pairs.take(np.argsort(np.abs(pairs.values)))

    spectrum = eigenpairs(*system.host.coefficients)
    if spectrum is None:
        return None
    if not spectrum.is_accepted:
        refuse_modes(f"the best has a backward error of {spectrum.error:.1e}")
    return Pairs(spectrum.values, spectrum.vectors)


def _has_two_sets(system: System, pairs: Pairs) -> bool:
    """Whether real modes fall into n slow ones and n fast ones, each with independent shapes."""
    host = system.host
    n = host.order
    if not overdamping.are_apart(host, pairs.values[n - 1], pairs.values[n], system.eps):
        return False
    shapes = unit_columns(pairs.vectors, -host.fair_shifts.columns)
    halves = (shapes[:, :n], shapes[:, n:])
    # Two vectors that rounding has made of one are about √eps apart.
    return all(np.linalg.cond(unit_columns(half.T)) < system.eps**-0.5 for half in halves)


def _meets_hypotheses(system: System, values: np.ndarray) -> bool:
    """Whether the paper's hypotheses hold as given, or with time in a unit that lies in the gap."""
    M, D, K = system.matrices
    n = system.host.order
    inner, outer = np.abs(values[n - 1 : n + 1]).tolist()
    rates = [1, *(inner + place * (outer - inner) for place in _PLACES_IN_GAP)]
    with system.be.scope():
        return any(certify(rate**2 * M, rate * D, K).ok for rate in rates)
