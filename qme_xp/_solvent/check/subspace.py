"""Newton's method for a deflating subspace of the companion pencil M − z N, on the host and with exact residuals.

Its basis U solves M U = N U Λ. The Jacobian is made from the first basis alone, and takes nothing from the Schur form
in which that was chosen.
"""

import math

import numpy as np
import scipy.linalg
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from qme_backends import HOST

from ..._linalg import Doubled, compensated_sum, dot, doubled_sum, doubled_terms, doubled_terms_right, quotient
from ..companion import companion

_RIGID = 2.0**200  # a pivot that holds its unknown at zero


class SubspaceNewton:
    """From an orthonormal basis.

    Where a chosen root is within `resolution` of one left out, the equation does not say how their vectors mix. That
    part of U is left as it is, and only its residual is reported.
    """

    def __init__(self, A: np.ndarray, B: np.ndarray, C: np.ndarray, basis: np.ndarray, resolution: float = 0.0) -> None:
        qr = HOST.xp.linalg.qr
        n = len(B)
        self.coefficients = (A, B, C)
        self.resolution = resolution
        self.M, self.N = companion(A, B, C)
        complement = qr(basis, mode="complete").Q[:, n:]
        # The rows that span N U, and those orthogonal to it.
        self.image, beyond = np.split(qr(dot(self.N, basis), mode="complete").Q.conj().T, 2)

        # The change of U is `right` Y Vᴴ, where S Y − T Y Λ = `left` · residual · V, with S, T and Λ triangular.
        self.Lambda, self.V = scipy.linalg.schur(self.restriction(basis), output="complex")
        rest = (dot(beyond, self.M, complement), dot(beyond, self.N, complement))
        self.S, self.T, Q, Z = scipy.linalg.qz(*rest, output="complex")
        self.left = dot(Q.conj().T, beyond)
        self.right = dot(complement, Z)

        pivots = self.S.diagonal()[:, None] - np.outer(self.T.diagonal(), self.Lambda.diagonal())
        self.is_close = np.abs(pivots) < resolution * np.abs(self.T.diagonal())[:, None]

    def unresolved_roots(self) -> list[np.ndarray]:
        """The groups of roots that are within the resolution of each other, and of which only some were chosen."""
        if not self.is_close.any():
            return []
        left_out = quotient(self.S.diagonal(), self.T.diagonal())[self.is_close.any(axis=1)]
        roots = np.r_[left_out, self.Lambda.diagonal()[self.is_close.any(axis=0)]]
        count, labels = connected_components(np.abs(roots[:, None] - roots) <= self.resolution)
        return [roots[labels == label] for label in range(count)]

    def restriction(self, U: np.ndarray) -> np.ndarray:
        """Λ, whose eigenvalues are the chosen roots."""
        return self._coordinates(dot(self.N, U), dot(self.M, U))

    def corrected(self, U: Doubled) -> tuple[Doubled, np.ndarray, float]:
        """The better basis, the change that led to it, and the largest residual that is left between close roots."""
        Y = np.asfortranarray(dot(self.left, -self._residual(U), self.V))
        for j in range(len(Y)):
            system = self.S - self.Lambda[j, j] * self.T
            np.fill_diagonal(system, np.where(self.is_close[:, j], _RIGID, system.diagonal()))
            column, info = lapack.ztrtrs(system, Y[:, j] + dot(self.T, dot(Y[:, :j], self.Lambda[:j, j])))
            Y[:, j] = column if info == 0 else math.nan
        leftover = _RIGID * np.abs(Y[self.is_close]).max(initial=0)
        change = dot(self.right, Y, self.V.conj().T)
        change = change if np.iscomplexobj(U.high) else change.real
        return compensated_sum(U.high, [U.low + change]), change, float(leftover)

    def _residual(self, U: Doubled) -> np.ndarray:
        """M U − N U Λ, rounded only at the end."""
        A, B, C = self.coefficients
        Lambda = self.restriction(U.high)
        U1, U2 = halves(U)
        upper = doubled_sum(iter(U2), doubled_terms_right(HOST, U1, -Lambda))
        AU2 = doubled_sum(doubled_terms(HOST, A, U2))
        lower = doubled_sum(
            doubled_terms(HOST, -C, U1), doubled_terms(HOST, -B, U2), doubled_terms_right(HOST, AU2, -Lambda)
        )
        residual = np.concatenate([upper.high + upper.low, lower.high + lower.low])
        # The rounding of Λ is corrected too. Otherwise Newton's method would take it for an error of U.
        NU = dot(self.N, U.high)
        return residual - dot(NU, self._coordinates(NU, residual))

    def _coordinates(self, NU: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Those in the basis N U, of the part of the columns that lies in its span."""
        return HOST.factor(dot(self.image, NU))(dot(self.image, columns))


def halves(U: Doubled) -> tuple[Doubled, Doubled]:
    n = U.high.shape[1]
    return Doubled(U.high[:n], U.low[:n]), Doubled(U.high[n:], U.low[n:])
