"""Take the infinite and the zero roots out of a regular pencil M − z N, by rank decisions (Van Dooren's staircase).

QZ alone would scatter a multiple one over a circle, at a root of eps from where it belongs.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .pencil import EPS, companion, quotient


class Pairs(NamedTuple):
    values: np.ndarray
    vectors: np.ndarray


class Stair(NamedTuple):
    """Qᴴ (M − z N) Z = [[R, upper_M − z upper_N], [0, M' − z N']], with R triangular."""

    Z: np.ndarray
    R: np.ndarray
    upper_M: np.ndarray
    upper_N: np.ndarray

    def lifted(self, y: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """Solutions of M x = N x' from those of the smaller pencil, given as y and y'."""
        top = scipy.linalg.solve_triangular(self.R, self.upper_N @ rate - self.upper_M @ y, check_finite=False)
        return self.Z @ np.r_[top, y]


def without_infinite(M: np.ndarray, N: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[Stair]]:
    """A smaller pencil with the same finite roots, and the steps that lead to it."""
    stairs: list[Stair] = []
    level = len(N) * EPS * np.abs(N).max(initial=0)
    while len(N):
        _, values, rows = scipy.linalg.svd(N, check_finite=False)
        # Each step passes its rounding on to the next.
        if not (k := int(np.sum(values <= level * (1 + 4 * len(stairs))))):
            break
        Z = rows[::-1].conj().T
        Q, R = scipy.linalg.qr(M @ Z[:, :k], check_finite=False)
        if not R.diagonal().all():
            break
        M, N = (Q.conj().T @ part @ Z[:, k:] for part in (M, N))
        stairs.append(Stair(Z, R[:k], M[:k], N[:k]))
        M, N = M[k:], N[k:]
    return M, N, stairs


def deflated_pairs(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> Pairs:
    """The 2n roots of a quadratic with coefficients of norm about one, and the companion pencil's vectors."""
    M, N, infinite = without_infinite(*companion(A, B, C))
    N, M, zero = without_infinite(N, M)
    values, vectors = np.zeros(0, complex), np.zeros((0, 0))
    if len(M):
        pairs, vectors = scipy.linalg.eig(M, N, homogeneous_eigvals=True, check_finite=False)
        values = quotient(*pairs)
    for stair in zero[::-1]:
        vectors = stair.lifted(vectors, vectors / values)
    values, vectors = _extended(values, vectors, zero, 0)
    for stair in infinite[::-1]:
        vectors = stair.lifted(vectors, vectors * values)
    return Pairs(*_extended(values, vectors, infinite, np.inf))


def _extended(
    values: np.ndarray, vectors: np.ndarray, stairs: list[Stair], root: float
) -> tuple[np.ndarray, np.ndarray]:
    """A defective root has fewer vectors than its multiplicity, so they come again."""
    if not stairs:
        return values, vectors
    columns = np.concatenate([np.arange(len(stair.R)) for stair in stairs])
    return np.r_[values, np.full(len(columns), root)], np.c_[vectors, stairs[0].Z[:, columns % len(stairs[0].R)]]
