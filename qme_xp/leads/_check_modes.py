"""The check of a lead's propagating modes.

H(k) − E S(k) is Hermitian, so a vector with a small residual is an exact mode of a Hermitian lead that near. Modes of
unit current, of which no two carry current together, are independent and outgoing. So none is missing if they are as
many as the channels, which are counted on the retarded subspace.
"""

from typing import NamedTuple

import numpy as np

from qme_backends import HOST, Array

from .._batch import Demand, judge
from .._linalg import EPS, dot, norm_inf
from ._check import BACKWARD, Count, retarded_estimates
from ._check_subspace import Cell
from ._velocity import Overlap

DEGENERATE = 1e-10  # momenta this close are one: rounding splits those of a slow band by eps over its velocity
_RESIDUAL = 2 * DEGENERATE  # so a mode may miss its equation by this share of the scaled blocks


class Waves(NamedTuple):
    momenta: np.ndarray
    velocities: np.ndarray
    vectors: np.ndarray  # in the cell's units


class Retarded(NamedTuple):
    """Waves that include all outgoing ones: `here` in one layer, in the cell's units, and `here` `step` in the next."""

    here: np.ndarray
    step: np.ndarray
    bounds: Count


def retarded(cell: Cell, overlap: Overlap, basis: np.ndarray) -> Retarded | None:
    """The corrected modes of an orthonormal basis, if they are the retarded ones. A pole of g does not matter."""
    for found, count in retarded_estimates(cell, overlap, basis):
        if count is not None and found.turn <= Demand(EPS).acceptable_error:
            return Retarded(found.estimate.U.high[: len(cell.B)], found.step, count)
    return None


def judge_waves(cell: Cell, S0: np.ndarray, S1: np.ndarray, waves: Waves, count: Count) -> Array:
    """The overlaps are in the cell's units."""
    here = waves.vectors
    phases = np.exp(1j * waves.momenta)
    ahead = here * phases
    behind = here / phases
    identity = np.eye(len(phases))
    lengths = np.linalg.norm(here, axis=0)
    residuals = np.linalg.norm(dot(cell.V, ahead) + dot(cell.B, here) + dot(cell.C, behind), axis=0) / lengths
    size = norm_inf(HOST, cell.V) + norm_inf(HOST, cell.B) + norm_inf(HOST, cell.C)
    residual = residuals.max(initial=0) / size

    # Beside a band edge the current of a mode is what rounding leaves of a difference.
    flow = dot(here.conj().T, cell.V, ahead)
    rounding = BACKWARD * EPS * norm_inf(HOST, cell.V) * np.outer(lengths, lengths)
    of_currents = np.abs(1j * (flow - flow.conj().T) - identity) - rounding

    # The velocities dE/dk at one momentum are the eigenvalues of the current against the overlap.
    weighed = here * np.sqrt(waves.velocities)
    overlaps = dot(weighed.conj().T, dot(S0, weighed) + dot(S1, weighed) * phases + dot(S1.conj().T, weighed) / phases)
    is_degenerate = np.abs(phases[:, None] - phases) <= DEGENERATE / 2
    of_velocities = np.where(is_degenerate, np.abs(overlaps - identity), 0)

    is_complete = count.least <= len(phases) <= count.most
    error = np.maximum(of_currents, of_velocities).max(initial=0) if is_complete else np.float64(np.inf)
    return judge(HOST, EPS, residual, error, noise=_RESIDUAL / EPS)
