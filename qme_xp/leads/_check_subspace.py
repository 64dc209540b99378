"""Measure the error of a lead's T and g on the host, from a basis U of the modes that were chosen.

With the companion pencil M − z N, those modes solve M U = N U Λ. Newton's method for U, with exact residuals, says how
far they are from it. T = U₂ U₁⁻¹ and g = U₁ F⁻¹, with F = −B U₁ − V U₂, are corrected along with U. Near a pole only U
can give g: the rounding of a huge T leaves nothing of (−B − V T)⁻¹.
"""

import math
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from qme_backends import HOST, Array, Backend

from .._linalg import Doubled, compensated_sum, exact_terms, relative
from .._solvent import companion

_MAX_SWEEPS = 12  # each at least halves the error, and usually squares it
_SETTLED = 1e-13  # a change below this leaves nothing that is worth another sweep
_RIGID = 2.0**200  # a pivot that holds its unknown at zero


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


class Measured(NamedTuple):
    estimate: Estimate
    step: np.ndarray  # Λ, whose eigenvalues are the roots of the chosen modes
    error: float  # the larger of T's and g's, relative and in the caller's units
    turn: float  # the error of U
    is_resolved: bool  # whether every chosen root is apart from those left out
    leftover: float  # the largest residual between two that are not


def measure(cell: Cell, basis: np.ndarray, resolution: float) -> Measured:
    """From an orthonormal basis.

    Where a chosen root is within `resolution` of one left out, the equation does not say how their modes mix. That
    part of U is left as it is, and only its residual is reported.
    """
    M, N = companion(cell.V, cell.B, cell.C)
    jacobian = _jacobian(M, N, basis, resolution)
    here, ahead = np.split(basis, 2)
    estimate = Estimate(
        U=Doubled(basis, np.zeros_like(basis)),
        T=ahead @ HOST.inv(here),
        g=here @ HOST.inv(-cell.B @ here - cell.V @ ahead),
    )

    def step_of(U: np.ndarray) -> np.ndarray:
        return HOST.factor(jacobian.image @ (N @ U))(jacobian.image @ (M @ U))

    error = math.inf
    turn = math.inf
    for _ in range(_MAX_SWEEPS):
        change, leftover = jacobian.solve(-_residual(cell, estimate.U, step_of(estimate.U.high)))
        better = _corrected(cell, estimate, compensated_sum(estimate.U.high, [estimate.U.low + change]))
        new_error = _distance(cell, estimate, better)
        new_turn = float(HOST.norm(change))
        is_converging = new_error < error / 2 or new_turn < turn / 2
        error = new_error
        turn = new_turn
        if not math.isfinite(error):
            break
        estimate = better
        if error <= _SETTLED or not is_converging:
            break
    step = step_of(estimate.U.high)
    return Measured(estimate, step, error, turn, is_resolved=not jacobian.is_close.any(), leftover=leftover)


class _Jacobian(NamedTuple):
    """The change of U is `right` Y `turn`ᴴ, where S Y − T Y Λ = `left` · misfit · `turn`. S, T and Λ are triangular."""

    S: np.ndarray
    T: np.ndarray
    step: np.ndarray  # Λ
    is_close: np.ndarray  # whether the i-th root left out is too close to the j-th chosen one
    left: np.ndarray
    right: np.ndarray
    turn: np.ndarray
    image: np.ndarray  # the rows that span N U

    def solve(self, misfit: np.ndarray) -> tuple[np.ndarray, float]:
        """The change, and the largest entry of the misfit that it leaves between close roots."""
        Y = np.asfortranarray(self.left @ misfit @ self.turn)
        for j in range(len(Y)):
            system = self.S - self.step[j, j] * self.T
            np.fill_diagonal(system, np.where(self.is_close[:, j], _RIGID, system.diagonal()))
            column, info = lapack.ztrtrs(system, Y[:, j] + self.T @ (Y[:, :j] @ self.step[:j, j]))
            Y[:, j] = column if info == 0 else math.nan
        leftover = _RIGID * np.abs(Y[self.is_close]).max(initial=0)
        return self.right @ Y @ self.turn.conj().T, float(leftover)


def _jacobian(M: np.ndarray, N: np.ndarray, basis: np.ndarray, resolution: float) -> _Jacobian:
    """It is made from the basis alone, and takes nothing from the Schur form in which that was chosen."""
    n = basis.shape[1]
    others = np.linalg.qr(basis, mode="complete").Q[:, n:]
    image, beyond = np.split(np.linalg.qr(N @ basis, mode="complete").Q.conj().T, 2)
    step, turn = scipy.linalg.schur(np.linalg.solve(image @ N @ basis, image @ M @ basis), output="complex")
    S, T, Q, Z = scipy.linalg.qz(beyond @ M @ others, beyond @ N @ others, output="complex")
    pivots = S.diagonal()[:, None] - np.outer(T.diagonal(), step.diagonal())
    return _Jacobian(
        S=S,
        T=T,
        step=step,
        is_close=np.abs(pivots) < resolution * np.abs(T.diagonal())[:, None],
        left=Q.conj().T @ beyond,
        right=others @ Z,
        turn=turn,
        image=image,
    )


def _residual(cell: Cell, U: Doubled, step: np.ndarray) -> np.ndarray:
    """M U − N U Λ, rounded only at the end."""
    here, ahead = _halves(U)
    upper = doubled_sum(iter(ahead), _times_right(here, -step))
    hopped = doubled_sum(doubled_terms(HOST, cell.V, ahead))
    lower = doubled_sum(
        doubled_terms(HOST, -cell.C, here), doubled_terms(HOST, -cell.B, ahead), _times_right(hopped, -step)
    )
    return np.concatenate([upper.high + upper.low, lower.high + lower.low])


def _corrected(cell: Cell, old: Estimate, U: Doubled) -> Estimate:
    here, ahead = _halves(U)
    F = doubled_sum(doubled_terms(HOST, -cell.B, here), doubled_terms(HOST, -cell.V, ahead))
    return Estimate(U, T=_better_quotient(old.T, ahead, here), g=_better_quotient(old.g, here, F))


def _better_quotient(X: np.ndarray, top: Doubled, bottom: Doubled) -> np.ndarray:
    """One correction of X towards top · bottom⁻¹."""
    misfit = doubled_sum(iter(top), doubled_terms(HOST, -X, bottom))
    return X + (misfit.high + misfit.low) @ HOST.inv(bottom.high + bottom.low)


def _distance(cell: Cell, old: Estimate, new: Estimate) -> float:
    of_T = relative(HOST, cell.given_transfer(new.T - old.T), cell.given_transfer(new.T))
    of_g = relative(HOST, cell.given_green(new.g - old.g), cell.given_green(new.g))
    return float(np.maximum(of_T, of_g))


def _halves(U: Doubled) -> tuple[Doubled, Doubled]:
    n = U.high.shape[1]
    return Doubled(U.high[:n], U.low[:n]), Doubled(U.high[n:], U.low[n:])


def doubled_terms(be: Backend, M: Array, X: Doubled) -> Iterator[Array]:
    """Matrices that add up to M X."""
    yield from exact_terms(be, M, X.high)
    yield be.matmul(M, X.low)


def _times_right(X: Doubled, M: np.ndarray) -> Iterator[np.ndarray]:
    yield from exact_terms(HOST, X.high, M)
    yield X.low @ M


def doubled_sum(*groups: Iterator[Array]) -> Doubled:
    terms = chain(*groups)
    return compensated_sum(next(terms), terms)
