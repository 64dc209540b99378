"""Two ways to the ordered Schur form of the companion pencil, on the host: QZ, and the form of one matrix.

(M − σ N)⁻¹ N has the pencil's invariant subspaces, and the QR algorithm is several times quicker than QZ. It loses
digits where A σ² + B σ + C is ill-conditioned, so the form comes with its backward error.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from qme_backends import HOST

from ..._linalg import EPS, norm
from ..companion import SchurForm, companion, inverted_companion, is_singular, ordered_qz
from ..problem import Equation

# Places at which no problem has a root on purpose. A real one keeps real arithmetic.
_REAL_SHIFTS = (-0.618, 1.732)
_COMPLEX_SHIFTS = (0.3 + 0.4j, -1.2 - 1.1j)
_MOST_BACKWARD_ERROR = EPS**0.75  # a form that is further from the pencil says too little of its roots


class Inversion(NamedTuple):
    matrix: np.ndarray  # (M − σ N)⁻¹ N
    shift: complex  # σ

    def roots(self, eigenvalues: np.ndarray) -> np.ndarray:
        return np.where(eigenvalues == 0, math.inf, self.shift + 1 / eigenvalues)


def inversion(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> Inversion | None:
    """At the shift that loses the fewest digits. None if each loses all."""
    shifts = _COMPLEX_SHIFTS if np.iscomplexobj(B) else _REAL_SHIFTS
    candidates = [Inversion(inverted_companion(HOST, A, B, C, shift), shift) for shift in shifts]
    best = min(candidates, key=_size)
    return best if _size(best) < 1 / EPS else None


def _size(inverted: Inversion) -> float:
    return float(np.nan_to_num(norm(HOST, inverted.matrix), nan=math.inf, posinf=math.inf))


def by_inverted_schur(eq: Equation) -> SchurForm | None:
    return inverted_schur(eq, is_ordered=True)


def by_qz(eq: Equation) -> SchurForm | None:
    """Moler and Stewart, 1973."""
    return None if is_singular(*eq.coefficients) else ordered_qz(eq)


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
    Q, R = HOST.xp.linalg.qr(mul(M - shift * N, Z))
    T = mul(R, U)
    backward_error = (1 + abs(shift)) * float(norm(HOST, mul(N, Z) - mul(Q, T)) / norm(HOST, N))
    if not backward_error < _MOST_BACKWARD_ERROR:
        return None
    excess = backward_error / (math.sqrt(2 * n) * EPS)  # QZ misses the pencil by about the divisor
    return SchurForm(R + shift * T, T, Q, Z, inverted.roots(_eigenvalues(U)), excess)


def _eigenvalues(U: np.ndarray) -> np.ndarray:
    """In the order of the diagonal. LAPACK leaves each block of a real form with equal entries on its diagonal."""
    values = U.diagonal().astype(complex)
    parts = np.sqrt(np.abs(U.diagonal(-1) * U.diagonal(1)))
    values[:-1] += 1j * parts
    values[1:] -= 1j * parts
    return values
