"""Corrections from a split of the companion pencil, on the host. Its roots have shown the gap."""

import math
from functools import partial

import numpy as np

from qme_backends import HOST, Array, Backend

from .._equation.pencil import EPS, Split, companion, sylvester
from .._equation.problem import Equation
from .exact import exact_product, exact_residual, exact_terms
from .refine import Correction, Corrector

_LARGE = 1e4
_SWEEPS = 8


def corrector(eq: Equation, split: Split) -> Corrector:
    """The rounding of the split counts ‖X‖² times in the equation for X, so a large X goes by its subspace."""
    if HOST.norm(split.solvent()) < _LARGE:
        return partial(_by_equation, split)
    return partial(_by_subspace, *_refined_subspace(eq, split))


def _correction(D: Array, blur: float) -> Correction:
    return Correction(D, np.float64(blur), np.float64(math.inf), np.float64(math.nan))


def _by_equation(split: Split, be: Backend, eq: Equation, X: Array, active: Array) -> Correction:
    """The last n rows of Qᴴ (M [I; X] − N [I; X] X) = Qᴴ [0; −R] read S₂₂ E − T₂₂ E X = Q₂₂ᴴ R for E = Z₂₂ᴴ D.

    That is exact for any X, not only to first order, and A X + B does not appear in it.
    """
    n = len(X)
    S, T, Q, Z = (M[n:, n:] for M in split[:4])
    E = sylvester(S, -T, X, Q.conj().T @ exact_residual(HOST, eq, X, 0.9)[0])
    return _correction(HOST.factor(Z.conj().T)(E), 0)


def _refined_subspace(eq: Equation, split: Split) -> tuple[np.ndarray, np.ndarray, float]:
    """A basis U with M U = N U Λ as a rounded part and a small one, by Newton's method; and its last change."""
    (M, N), (S, T, Q, Z), n = companion(*eq[:3]), split[:4], len(eq.B)
    U, solve = Z[:, :n], HOST.factor(T[:n, :n])
    step = solve(S[:n, :n])
    first = exact_product(HOST, 0 * U, [(M, U), *((N, -part) for part in exact_terms(HOST, U, step))])
    low, step_low, change = 0 * U, 0 * step, math.inf
    for _ in range(_SWEEPS):
        misfit = Q.conj().T @ (first + M @ low - N @ (low @ step + (U + low) @ step_low))
        K = sylvester(S[n:, n:], -T[n:, n:], step, -misfit[n:])
        low, step_low = low + Z[:, n:] @ K, step_low + solve(misfit[:n] + S[:n, n:] @ K - T[:n, n:] @ K @ step)
        change, before = float(HOST.norm(K)), change
        if not EPS * HOST.norm(low) < change < before / 2:
            break
    # The exact products themselves stop at about eps^1.7, which the subspace's own condition magnifies.
    return U, low, change + EPS**0.7 * max(float(HOST.norm(low)), EPS)


def _by_subspace(
    U: np.ndarray, low: np.ndarray, change: float, be: Backend, eq: Equation, X: Array, active: Array
) -> Correction:
    """The solvent is U₂ U₁⁻¹, so it is X + (U₂ − X U₁) U₁⁻¹."""
    n = len(X)
    misfit = exact_product(HOST, U[n:], [(-X, U[:n])]) + (low[n:] - X @ low[:n])
    return _correction(HOST.factor((U + low)[:n].T)(misfit.T).T, change * HOST.norm(X))
