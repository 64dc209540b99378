"""Linear pencils M − z N on the host."""

import numpy as np
import scipy.linalg


def quotient(alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """The roots that LAPACK gives as pairs."""
    is_infinite = beta == 0
    return np.where(is_infinite, np.inf, alpha / np.where(is_infinite, 1, beta)).astype(complex)


def sylvester(W: np.ndarray, A: np.ndarray, X: np.ndarray, F: np.ndarray) -> np.ndarray:
    """The solution of W D + A D X = F by Schur forms, a column at a time (Gardiner, Laub, Amato and Moler, 1992).

    It is NaN if the equation is singular.
    """
    failure = np.full_like(F, np.nan)
    if not all(np.isfinite(M).all() for M in (W, A, X, F)):
        return failure
    S, T, Q, Z = scipy.linalg.qz(W, A, output="complex", check_finite=False)
    U, V = scipy.linalg.schur(X, output="complex", check_finite=False)
    solve_triangular = scipy.linalg.get_lapack_funcs("trtrs", (S,))

    # Y = Zᴴ D V solves S Y + T Y U = Qᴴ F V.
    Y = np.asfortranarray(Q.conj().T @ F @ V)
    TY = np.zeros_like(Y)
    for j in range(len(X)):
        column, info = solve_triangular(S + U[j, j] * T, Y[:, j] - TY[:, :j] @ U[:j, j])
        if info != 0:
            return failure
        Y[:, j] = column
        TY[:, j] = T @ column
    if not np.isfinite(TY).all():
        return failure
    D = Z @ Y @ V.conj().T
    return D if np.iscomplexobj(F) else D.real
