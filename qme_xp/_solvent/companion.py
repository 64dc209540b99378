"""The companion pencil of one equation on the host, and its ordered generalised Schur form.

With M = [[0, I], [−C, −B]] and N = diag(I, A), the roots are the eigenvalues of M − z N, and X is a solvent just
when the columns of [I; X] span a deflating subspace.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from qme_backends import HOST, Array, Backend

from .._linalg import EPS, dense, eye, norm, power_of_two, sorted_qz, to_double
from .problem import Equation, Problem, Units, equation
from .scaling import Keep, equilibrate

_SINGULAR = 4  # a least singular value below this many √n eps is rounding
_UNRELATED_RADII = (1.0, 1 / 37, 41.0)  # at which no natural problem has roots on all three circles
_TIED = 8 * EPS  # LAPACK's reordering moves the modulus of a root by about this much


def companion(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    n = len(B)
    M = np.eye(2 * n, k=n, dtype=B.dtype)
    M[n:, :n] = -C
    M[n:, n:] = -B
    N = np.eye(2 * n, dtype=B.dtype)
    N[n:, n:] = A
    return M, N


def inverted_companion(be: Backend, A: Array, B: Array, C: Array, shift: Any) -> Array:
    """(M − σ N)⁻¹ N for the shift σ, of a stack too. It has the pencil's subspaces, and eigenvalues 1 / (z − σ)."""
    xp = be.xp
    n = B.shape[-1]
    middle = shift * A + B
    top = be.factor(shift * middle + C)(-xp.concat([middle, A], axis=-1))
    return xp.concat([top, shift * top + eye(be, 2 * n, top.dtype)[:n, :]], axis=-2)


def pencil_problem(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> Problem:
    """Dense and in double precision, with the scaling that suits its pencil.

    A and C get equal norms (Fan, Lin and Van Dooren, 2004), and the largest of the three is about one.
    """
    given = equation(HOST, *(to_double(HOST, dense(HOST, M)) for M in (A, B, C)))
    first = equilibrate(HOST, given, keep=Keep())
    assert first.units is not None
    a, b, c = first.scaled.norms
    if a > 0 and c > 0:
        scale = (c / a) ** 0.5
    else:
        scale = c / b if c > 0 else b / a
    roots = power_of_two(HOST, np.float64(scale))
    size = power_of_two(HOST, max(a * roots, b, c / roots))
    units = Units(first.units.rows / size, first.units.columns, first.units.roots * roots)
    return Problem(given, equation(HOST, *units.coefficients(*given.coefficients)), units)


def is_singular(A: np.ndarray, B: np.ndarray, C: np.ndarray, eps: float = EPS) -> bool:
    """Whether A z² + B z + C is singular to rounding at unrelated points of every size that the norms suggest."""
    a, b, c = (norm(HOST, M) for M in (A, B, C))
    radii = [radius for radius in (*_UNRELATED_RADII, c / b, b / a) if 0 < radius < math.inf]
    for angle, radius in enumerate(radii, start=1):
        z = radius * np.exp(1j * angle)
        size = (np.abs(A) * radius + np.abs(B)) * radius + np.abs(C)
        if not np.isfinite(size).all():
            continue  # the terms overflow there
        rows = power_of_two(HOST, size.max(axis=1, keepdims=True))
        columns = power_of_two(HOST, (size / rows).max(axis=0, keepdims=True))
        values = scipy.linalg.svdvals(((A * z + B) * z + C) / rows / columns, check_finite=False)
        if values[-1] > _SINGULAR * math.sqrt(len(B)) * eps * max(1, values[0]):
            return False
    return True


class SchurForm(NamedTuple):
    """Qᴴ M Z = S and Qᴴ N Z = T, with n chosen roots first."""

    S: np.ndarray
    T: np.ndarray
    Q: np.ndarray
    Z: np.ndarray
    roots: np.ndarray  # in the order of the diagonal
    excess: float | None = None  # its measured backward error, in times of QZ's; None if it is from QZ

    def solvent(self) -> np.ndarray:
        """Z₂₁ Z₁₁⁻¹, which carries the first n roots."""
        n = len(self.Z) // 2
        return HOST.factor(self.Z[:n, :n].T)(self.Z[n:, :n].T).T


def ordered_qz(eq: Equation, first: np.ndarray | None = None) -> SchurForm | None:
    """The form with the n smallest roots first, in real arithmetic for a real problem; None if LAPACK fails.

    `first` names the roots to put first, from an earlier call, where their computed moduli would mislead.
    """
    n = len(eq.B)

    def is_first(roots: np.ndarray) -> np.ndarray:
        if first is None:
            keys = np.abs(roots)
        else:
            keys = np.nan_to_num(np.abs(roots[:, None] - first).min(axis=1), nan=np.inf)
        return keys < np.sort(keys)[n] * (1 - _TIED)

    try:
        S, T, Q, Z, roots = sorted_qz(*companion(*eq.coefficients), is_first)
    except np.linalg.LinAlgError:
        return None
    return SchurForm(S, T, Q, Z, roots)
