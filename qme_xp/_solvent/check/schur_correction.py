"""Corrections from a Schur form of the companion pencil, on the host. Its roots have shown the gap."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from qme_backends import HOST, Array, Backend

from ..._linalg import EPS, FULL_GAIN, exact_product, exact_terms, sylvester
from ..companion import SchurForm, companion
from ..problem import Equation
from ..residual import exact_residual
from .refine import Correction, Corrector

_LARGE_SOLVENT = 1e4  # a norm whose square, times eps, reaches the promise
_GAIN = 0.9  # of the exact residual: the gaps that come here are as narrow as eps^0.8
_MAX_SWEEPS = 8  # each gains at least two bits, and usually half the digits


def corrector(eq: Equation, form: SchurForm) -> Corrector:
    """The rounding of the form counts ‖X‖² times in the equation for X, so a large X goes by its subspace."""
    if HOST.norm(form.solvent()) < _LARGE_SOLVENT:
        return partial(_by_equation, form)
    return partial(_by_subspace, _refined_subspace(eq, form))


def _correction(D: Array, blur: float) -> Correction:
    return Correction(D, np.float64(blur), trust=np.float64(math.inf), log_ratio=np.float64(math.nan))


def _by_equation(form: SchurForm, be: Backend, eq: Equation, X: Array, active: Array) -> Correction:
    """The last n rows of Qᴴ (M [I; X] − N [I; X] X) = Qᴴ [0; −R] read S₂₂ E − T₂₂ E X = Q₂₂ᴴ R for E = Z₂₂ᴴ D.

    That is exact for any X, not only to first order, and A X + B does not appear in it.
    """
    last = slice(len(X), None)
    R = exact_residual(HOST, eq, X, _GAIN).R
    E = sylvester(form.S[last, last], -form.T[last, last], X, form.Q[last, last].conj().T @ R)
    return _correction(HOST.factor(form.Z[last, last].conj().T)(E), blur=0)


class _Subspace(NamedTuple):
    """A basis U with M U = N U Λ, as a rounded part and a small one."""

    high: np.ndarray
    low: np.ndarray
    error: float
    last_change: np.ndarray  # which is all rounding, once Newton's method has converged


def _refined_subspace(eq: Equation, form: SchurForm) -> _Subspace:
    """By Newton's method for U and Λ, with the Jacobian of the Schur form."""
    M, N = companion(*eq.coefficients)
    S, T, Q, Z, *_ = form
    first = slice(len(eq.B))
    last = slice(len(eq.B), None)
    solve = HOST.factor(T[first, first])
    U = Z[:, first]
    step = solve(S[first, first])
    start = exact_product(HOST, np.zeros_like(U), [(M, U), *((N, -part) for part in exact_terms(HOST, U, step))])

    U_low = np.zeros_like(U)
    step_low = np.zeros_like(step)
    change = math.inf
    for _ in range(_MAX_SWEEPS):
        misfit = Q.conj().T @ (start + M @ U_low - N @ (U_low @ step + (U + U_low) @ step_low))
        K = sylvester(S[last, last], -T[last, last], step, -misfit[last])
        U_low = U_low + Z[:, last] @ K
        step_low = step_low + solve(misfit[first] + S[first, last] @ K - T[first, last] @ K @ step)
        before = change
        change = float(HOST.norm(K))
        if not EPS * HOST.norm(U_low) < change < before / 2:
            break
    # The exact products have their own rounding, which the subspace's condition magnifies as it did QZ's.
    return _Subspace(
        U, U_low, error=change + EPS**FULL_GAIN * max(float(HOST.norm(U_low)), EPS), last_change=Z[:, last] @ K
    )


def _by_subspace(U: _Subspace, be: Backend, eq: Equation, X: Array, active: Array) -> Correction:
    """The solvent is U₂ U₁⁻¹, so it is X + (U₂ − X U₁) U₁⁻¹."""
    n = len(X)
    misfit = exact_product(HOST, U.high[n:], [(-X, U.high[:n])]) + (U.low[n:] - X @ U.low[:n])
    solve = HOST.factor((U.high + U.low)[:n].T)
    noise = solve((U.last_change[n:] - X @ U.last_change[:n]).T).T
    return _correction(solve(misfit.T).T, blur=U.error * HOST.norm(X))._replace(noise=noise)
