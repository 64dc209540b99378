"""Corrections from a Schur form of the companion pencil, on the host. Its roots have shown the gap."""

import math
from functools import partial

import numpy as np

from qme_backends import HOST, Array, Backend

from ..._linalg import EPS, FULL_GAIN, Doubled, dot, exact_product, norm, slicing, sylvester
from ..companion import SchurForm
from ..problem import Equation
from ..residual import Narrowing, exact_residual
from .refine import Correction, Corrector, Request
from .subspace import SubspaceNewton, halves

_LARGE_SOLVENT = 1e4  # a norm whose square, times eps, reaches the promise
_GAIN = 0.9  # of the exact residual: the gaps that come here are as narrow as eps^0.8
_MAX_SWEEPS = 8  # each gains at least two bits, and usually half the digits


def corrector(eq: Equation, form: SchurForm) -> Corrector:
    """The rounding of the form counts ‖X‖² times in the equation for X, so a large X goes by its subspace."""
    if norm(HOST, form.solvent()) < _LARGE_SOLVENT:
        return partial(_by_equation, form)
    return partial(_by_subspace, *_refined_subspace(eq, form))


def _correction(D: Array, rounding_floor: float) -> Correction:
    return Correction(D, np.float64(rounding_floor), trust_radius=np.float64(math.inf), log_ratio=np.float64(math.nan))


def _by_equation(form: SchurForm, be: Backend, eq: Equation, X: Array, request: Request) -> Correction:
    """The last n rows of Qᴴ (M [I; X] − N [I; X] X) = Qᴴ [0; −R] read S₂₂ E − T₂₂ E X = Q₂₂ᴴ R for E = Z₂₂ᴴ D.

    That is exact for any X, not only to first order, and A X + B does not appear in it.
    """
    last = slice(len(X), None)
    R = exact_residual(HOST, eq, X, slicing(HOST, X, _GAIN), Narrowing()).R
    E = sylvester(form.S[last, last], -form.T[last, last], X, dot(form.Q[last, last].conj().T, R))
    return _correction(HOST.factor(form.Z[last, last].conj().T)(E), rounding_floor=0)


def _refined_subspace(eq: Equation, form: SchurForm) -> tuple[Doubled, float, np.ndarray]:
    """The basis, its error, and its last change, which is all rounding once Newton's method has converged."""
    first = form.Z[:, : len(eq.B)]
    newton = SubspaceNewton(*eq.coefficients, first)
    U = Doubled(first, np.zeros_like(first))
    size = math.inf
    for _ in range(_MAX_SWEEPS):
        U, change, _ = newton.corrected(U)
        before = size
        size = float(norm(HOST, change))
        moved = float(norm(HOST, U.high - first))
        if not EPS * moved < size < before / 2:
            break
    # The exact products have their own rounding, which the subspace's condition magnifies as it did QZ's.
    return U, size + EPS**FULL_GAIN * max(moved, EPS), change


def _by_subspace(
    U: Doubled,
    error: float,
    last_change: np.ndarray,
    be: Backend,
    eq: Equation,
    X: Array,
    request: Request,
) -> Correction:
    """The solvent is U₂ U₁⁻¹, so it is X + (U₂ − X U₁) U₁⁻¹."""
    n = len(X)
    U1, U2 = halves(U)
    residual = exact_product(HOST, U2.high, [(-X, U1.high)]) + (U2.low - dot(X, U1.low))
    solve = HOST.factor((U1.high + U1.low).T)
    noise = solve((last_change[n:] - dot(X, last_change[:n])).T).T
    return _correction(solve(residual.T).T, rounding_floor=error * norm(HOST, X))._replace(noise=noise)
