"""Estimate the error of a lead's T and g on the host, from a basis U of the modes that were chosen.

With the companion pencil M − z N, those modes solve M U = N U Λ. Newton's method for U, with exact residuals, says how
far they are from it. T = U₂ U₁⁻¹ and g = U₁ F⁻¹, with F = −B U₁ − V U₂, are corrected along with U. Near a pole only U
can give g: the rounding of a huge T leaves nothing of (−B − V T)⁻¹.
"""

import math
from typing import NamedTuple

import numpy as np

from qme_backends import HOST

from .._linalg import Doubled, dot, doubled_sum, doubled_terms, norm, relative
from .._solvent import SubspaceNewton, halves

_MAX_SWEEPS = 12  # each at least halves the error, and usually squares it
_SETTLED = 1e-13  # a change below this leaves nothing that is worth another sweep


class Cell(NamedTuple):
    """V T² + B T + C = 0 at one energy, with each coefficient M replaced by D M D for D = diag(units)."""

    V: np.ndarray
    B: np.ndarray
    C: np.ndarray
    units: np.ndarray  # powers of two

    def given_transfer(self, T: np.ndarray) -> np.ndarray:
        return T * (self.units[:, None] / self.units)

    def given_green(self, g: np.ndarray) -> np.ndarray:
        return g * (self.units[:, None] * self.units)


class Estimate(NamedTuple):
    """In the cell's units."""

    U: Doubled
    T: np.ndarray
    g: np.ndarray


class Estimated(NamedTuple):
    estimate: Estimate
    step: np.ndarray  # Λ, whose eigenvalues are the roots of the chosen modes
    error: float  # the larger of T's and g's, relative and in the caller's units
    turn: float  # the error of U
    unresolved: list[np.ndarray]  # the groups of close roots of which only some were chosen
    leftover: float  # the largest residual within one


def estimate_error(cell: Cell, basis: np.ndarray, resolution: float) -> Estimated:
    """From an orthonormal basis. `resolution` is as in `SubspaceNewton`."""
    newton = SubspaceNewton(cell.V, cell.B, cell.C, basis, resolution)
    here, ahead = np.split(basis, 2)
    estimate = Estimate(
        U=Doubled(basis, np.zeros_like(basis)),
        T=dot(ahead, HOST.inv(here)),
        g=dot(here, HOST.inv(dot(-cell.B, here) - dot(cell.V, ahead))),
    )

    error = math.inf
    turn = math.inf
    for _ in range(_MAX_SWEEPS):
        U, change, leftover = newton.corrected(estimate.U)
        better = _corrected(cell, estimate, U)
        new_error = _distance(cell, estimate, better)
        new_turn = float(norm(HOST, change))
        is_converging = new_error < error / 2 or new_turn < turn / 2
        error = new_error
        turn = new_turn
        if not math.isfinite(error):
            break
        estimate = better
        if error <= _SETTLED or not is_converging:
            break
    step = newton.restriction(estimate.U.high)
    return Estimated(estimate, step, error, turn, newton.unresolved_roots(), leftover)


def _corrected(cell: Cell, old: Estimate, U: Doubled) -> Estimate:
    here, ahead = halves(U)
    F = doubled_sum(doubled_terms(HOST, -cell.B, here), doubled_terms(HOST, -cell.V, ahead))
    return Estimate(U, T=_better_quotient(old.T, ahead, here), g=_better_quotient(old.g, here, F))


def _better_quotient(X: np.ndarray, top: Doubled, bottom: Doubled) -> np.ndarray:
    """One correction of X towards top · bottom⁻¹."""
    residual = doubled_sum(iter(top), doubled_terms(HOST, -X, bottom))
    return X + dot(residual.high + residual.low, HOST.inv(bottom.high + bottom.low))


def _distance(cell: Cell, old: Estimate, new: Estimate) -> float:
    of_T = relative(HOST, cell.given_transfer(new.T - old.T), cell.given_transfer(new.T))
    of_g = relative(HOST, cell.given_green(new.g - old.g), cell.given_green(new.g))
    return float(np.maximum(of_T, of_g))
