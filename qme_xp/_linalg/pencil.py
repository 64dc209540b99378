"""Linear pencils M − z N on the host."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from .host import dot


def quotient(alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """The roots that LAPACK gives as pairs."""
    is_infinite = beta == 0
    return np.where(is_infinite, np.inf, alpha / np.where(is_infinite, 1, beta)).astype(complex)


def sorted_qz(M: np.ndarray, N: np.ndarray, is_first: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, ...]:
    """S, T, Q, Z and the roots, with those that `is_first` flags in front. It raises `LinAlgError` if LAPACK fails.

    SciPy's `ordqz` only warns of that, and no warning can be caught safely beside other threads.
    """
    gges, tgsen = lapack.get_lapack_funcs(("gges", "tgsen"), (M, N))
    *_, work, _ = gges(lambda root: None, M, N, lwork=-1)
    S, T, _, *pairs, Q, Z, _, info = gges(lambda root: None, M, N, lwork=int(work[0].real))
    if info == 0:
        chosen = is_first(_roots_of(*pairs))
        S, T, *pairs, Q, Z, _, _, _, _, info = tgsen(chosen, S, T, Q, Z, ijob=0, lwork=4 * len(M) + 16, liwork=1)
    if info != 0:
        raise np.linalg.LinAlgError("QZ did not converge, or could not reorder its roots")
    return S, T, Q, Z, _roots_of(*pairs)


def _roots_of(*parts: np.ndarray) -> np.ndarray:
    """A real routine gives the real and the imaginary parts of the numerators apart."""
    *alpha, beta = parts
    return quotient(alpha[0] if len(alpha) == 1 else alpha[0] + 1j * alpha[1], beta)


class Triangular(NamedTuple):
    """Schur forms for W D + A D X = F: Qᴴ W Z = S, Qᴴ A Z = T and Vᴴ X V = U (Gardiner and others, 1992)."""

    S: np.ndarray
    T: np.ndarray
    U: np.ndarray
    Q: np.ndarray
    Z: np.ndarray
    V: np.ndarray

    def radii(self) -> np.ndarray:
        """The spectral radii of W⁻¹ A and of X."""
        return np.array([np.abs(quotient(self.T.diagonal(), self.S.diagonal())).max(), np.abs(self.U.diagonal()).max()])

    def solve(self, F: np.ndarray) -> np.ndarray:
        """D, a column at a time. It is NaN if the equation is singular."""
        S, T, U, Q, Z, V = self
        failure = np.full_like(F, np.nan)
        solve_triangular = scipy.linalg.get_lapack_funcs("trtrs", (S,))

        # Y = Zᴴ D V solves S Y + T Y U = Qᴴ F V.
        Y = np.asfortranarray(dot(Q.conj().T, F, V))
        TY = np.zeros_like(Y)
        for j in range(len(U)):
            column, info = solve_triangular(S + U[j, j] * T, Y[:, j] - dot(TY[:, :j], U[:j, j]))
            if info != 0:
                return failure
            Y[:, j] = column
            TY[:, j] = dot(T, column)
        if not np.isfinite(TY).all():
            return failure
        D = dot(Z, Y, V.conj().T)
        return D if np.iscomplexobj(F) else D.real


def triangular(W: np.ndarray | None, A: np.ndarray, X: np.ndarray) -> Triangular:
    """For finite matrices. A W of None is the identity."""
    U, V = scipy.linalg.schur(X, output="complex", check_finite=False)
    if W is None:
        T, Z = scipy.linalg.schur(A, output="complex", check_finite=False)
        return Triangular(np.eye(len(A), dtype=T.dtype), T, U, Z, Z, V)
    S, T, Q, Z = scipy.linalg.qz(W, A, output="complex", check_finite=False)
    return Triangular(S, T, U, Q, Z, V)


def sylvester(W: np.ndarray, A: np.ndarray, X: np.ndarray, F: np.ndarray) -> np.ndarray:
    """The solution of W D + A D X = F. It is NaN if the equation is singular."""
    if not all(np.isfinite(M).all() for M in (W, A, X, F)):
        return np.full_like(F, np.nan)
    return triangular(W, A, X).solve(F)
