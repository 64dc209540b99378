"""The companion pencil's Schur form from that of one matrix, on the host.

(M − σ N)⁻¹ N has the pencil's invariant subspaces, and the QR algorithm is several times quicker than QZ. It loses
digits where A σ² + B σ + C is ill-conditioned, so the form comes with its backward error.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from qme_backends import HOST, Backend

from ..._linalg import EPS
from ..companion import SchurForm, companion, inverted_companion
from ..problem import Equation, Problem
from ..proposal import Proposal, Stop

# Places at which no problem has a root on purpose. A real one keeps real arithmetic.
_REAL_SHIFTS = (-0.618, 1.732)
_COMPLEX_SHIFTS = (0.3 + 0.4j, -1.2 - 1.1j)
_MOST_MISFIT = EPS**0.75  # a form that is further from the pencil says too little of its roots


class Inversion(NamedTuple):
    matrix: np.ndarray  # (M − σ N)⁻¹ N
    shift: complex  # σ

    def roots(self, eigenvalues: np.ndarray) -> np.ndarray:
        return np.where(eigenvalues == 0, math.inf, self.shift + 1 / eigenvalues)


def inversion(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> Inversion | None:
    """At the shift that loses the fewest digits. None if each loses all."""
    shifts = _COMPLEX_SHIFTS if np.iscomplexobj(B) else _REAL_SHIFTS
    candidates = [Inversion(inverted_companion(A, B, C, shift), shift) for shift in shifts]
    best = min(candidates, key=_size)
    return best if _size(best) < 1 / EPS else None


def _size(inverted: Inversion) -> float:
    return float(np.nan_to_num(HOST.norm(inverted.matrix), nan=math.inf, posinf=math.inf))


def by_schur(be: Backend, problem: Problem) -> Proposal:
    eq = problem.scaled
    no_steps = np.int32(0)
    form = inverted_schur(eq, is_ordered=True)
    if form is None:
        return Proposal(np.full_like(eq.B, math.nan), np.int32(Stop.BROKE_DOWN), no_steps)
    return Proposal(form.solvent(), np.int32(Stop.SETTLED), no_steps, evidence=form)


def inverted_schur(eq: Equation, *, is_ordered: bool) -> SchurForm | None:
    """An ordered form has the n smallest roots first, or all of a conjugate pair that the n-th belongs to."""
    mul = HOST.matmul
    n = len(eq.B)
    inverted = inversion(*eq.coefficients)
    if inverted is None:
        return None
    shift = inverted.shift
    try:
        U, Z = scipy.linalg.schur(inverted.matrix, check_finite=False)
    except np.linalg.LinAlgError:
        return None

    if is_ordered:
        is_first = np.zeros(2 * n, np.int32)
        is_first[np.argsort(np.abs(inverted.roots(_eigenvalues(U))))[:n]] = 1
        U, Z, *_, info = scipy.linalg.get_lapack_funcs("trsen", (U,))(is_first, U, Z, job="N")
        if info != 0:
            return None

    # With (M − σ N) Z = Q R, Qᴴ N Z is R U.
    M, N = companion(*eq.coefficients)
    Q, R = HOST.qr(mul(M - shift * N, Z))
    T = mul(R, U)
    misfit = (1 + abs(shift)) * float(HOST.norm(mul(N, Z) - mul(Q, T)) / HOST.norm(N))
    if not misfit < _MOST_MISFIT:
        return None
    excess = misfit / (math.sqrt(2 * n) * EPS)  # QZ misses the pencil by about the divisor
    return SchurForm(R + shift * T, T, Q, Z, inverted.roots(_eigenvalues(U)), excess)


def _eigenvalues(U: np.ndarray) -> np.ndarray:
    """In the order of the diagonal. LAPACK leaves each block of a real form with equal entries on its diagonal."""
    values = U.diagonal().astype(complex)
    parts = np.sqrt(np.abs(U.diagonal(-1) * U.diagonal(1)))
    values[:-1] += 1j * parts
    values[1:] -= 1j * parts
    return values
