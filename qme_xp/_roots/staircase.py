"""QZ on a regular pencil M − z N, after its infinite and zero roots have been taken out (Van Dooren, 1979).

QZ alone would scatter a multiple one over a circle, at a root of eps from where it belongs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._linalg import dot, quotient


class Pairs(NamedTuple):
    values: np.ndarray
    vectors: np.ndarray

    def take(self, which: np.ndarray | slice) -> "Pairs":
        return Pairs(self.values[which], self.vectors[:, which])

    def nearest(self, point: complex = 0, count: int | None = None) -> np.ndarray:
        """The places of the roots, nearest first. Of a conjugate pair, that below the real axis comes first."""
        return np.lexsort((self.values.imag, self.values.real, np.abs(self.values - point)))[:count]


class Stair(NamedTuple):
    """Qᴴ (M − z N) Z = [[R, upper_M − z upper_N], [0, M' − z N']], with R triangular."""

    Z: np.ndarray
    R: np.ndarray
    upper_M: np.ndarray
    upper_N: np.ndarray

    def extended(self, y: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """Solutions of M x = N x' from those of the smaller pencil, given as y and y'."""
        top = scipy.linalg.solve_triangular(self.R, dot(self.upper_N, rate) - dot(self.upper_M, y), check_finite=False)
        return dot(self.Z, np.r_[top, y])


class Deflated(NamedTuple):
    M: np.ndarray
    N: np.ndarray
    stairs: list[Stair]


def without_infinite(M: np.ndarray, N: np.ndarray, nullities: Sequence[int]) -> Deflated:
    """A smaller pencil with the same finite roots. `nullities` are those of the infinite root's `Chains`."""
    stairs = []
    for nullity in nullities:
        _, _, rows = scipy.linalg.svd(N, check_finite=False)
        Z = rows[::-1].conj().T
        Q, R = scipy.linalg.qr(dot(M, Z[:, :nullity]), check_finite=False)
        M = dot(Q.conj().T, M, Z[:, nullity:])
        N = dot(Q.conj().T, N, Z[:, nullity:])
        stairs.append(Stair(Z, R[:nullity], M[:nullity], N[:nullity]))
        M = M[nullity:]
        N = N[nullity:]
    return Deflated(M, N, stairs)


def deflated_pairs(M: np.ndarray, N: np.ndarray, at_zero: Sequence[int], at_infinity: Sequence[int]) -> Pairs:
    """The roots that are left, and their vectors, given the nullities at both ends. LAPACK may raise."""
    finite = without_infinite(M, N, at_infinity)
    reversal = without_infinite(finite.N, finite.M, at_zero)
    values, vectors = pairs_by_qz(reversal.N, reversal.M)
    for stair in reversed(reversal.stairs):
        vectors = stair.extended(vectors, vectors / values)
    for stair in reversed(finite.stairs):
        vectors = stair.extended(vectors, vectors * values)
    return Pairs(values, vectors)


def pairs_by_qz(M: np.ndarray, N: np.ndarray) -> Pairs:
    (alpha, beta), vectors = scipy.linalg.eig(M, N, homogeneous_eigvals=True, check_finite=False)
    values = quotient(alpha, beta)
    if np.isrealobj(M):
        # LAPACK gives the two of a pair different denominators, so their quotients are not quite conjugate.
        firsts = np.flatnonzero(alpha.imag > 0)
        values[firsts + 1] = values[firsts].conj()
    return Pairs(values, vectors)
