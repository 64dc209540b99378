"""Take the infinite and the zero roots out of a regular pencil M − z N, by rank decisions (Van Dooren, 1979).

QZ alone would scatter a multiple one over a circle, at a root of eps from where it belongs.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .dtypes import EPS
from .pencil import quotient

_PASSED_ON = 4  # each stair adds this many times the first one's rounding to that of the next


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
    rounding = len(N) * EPS * np.abs(N).max(initial=0)
    while len(N) > 0:
        _, values, rows = scipy.linalg.svd(N, check_finite=False)
        nullity = int(np.sum(values <= rounding * (1 + _PASSED_ON * len(stairs))))
        if nullity == 0:
            break
        Z = rows[::-1].conj().T
        Q, R = scipy.linalg.qr(M @ Z[:, :nullity], check_finite=False)
        if not R.diagonal().all():
            break
        M = Q.conj().T @ M @ Z[:, nullity:]
        N = Q.conj().T @ N @ Z[:, nullity:]
        stairs.append(Stair(Z, R[:nullity], M[:nullity], N[:nullity]))
        M = M[nullity:]
        N = N[nullity:]
    return M, N, stairs


def deflated_pairs(M: np.ndarray, N: np.ndarray) -> Pairs:
    """All roots and vectors of a pencil of norm about one."""
    M, N, infinite = without_infinite(M, N)
    N, M, zero = without_infinite(N, M)
    pairs = _by_qz(M, N)
    for stair in reversed(zero):
        pairs = pairs._replace(vectors=stair.lifted(pairs.vectors, pairs.vectors / pairs.values))
    pairs = _extended(pairs, zero, 0)
    for stair in reversed(infinite):
        pairs = pairs._replace(vectors=stair.lifted(pairs.vectors, pairs.vectors * pairs.values))
    return _extended(pairs, infinite, np.inf)


def _by_qz(M: np.ndarray, N: np.ndarray) -> Pairs:
    if len(M) == 0:
        return Pairs(np.zeros(0, complex), np.zeros((0, 0)))
    (alpha, beta), vectors = scipy.linalg.eig(M, N, homogeneous_eigvals=True, check_finite=False)
    return Pairs(quotient(alpha, beta), vectors)


def _extended(pairs: Pairs, stairs: list[Stair], root: float) -> Pairs:
    """With the roots that the stairs took out. A defective one has too few vectors, so they come again."""
    if len(stairs) == 0:
        return pairs
    first = stairs[0]
    columns = np.concatenate([np.arange(len(stair.R)) for stair in stairs]) % len(first.R)
    return Pairs(np.r_[pairs.values, np.full(len(columns), root)], np.c_[pairs.vectors, first.Z[:, columns]])
