"""Stein's equations, and their solutions in many digits."""

import mpmath
import numpy as np
import scipy.linalg


def by_kronecker(P: np.ndarray, R: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """The X with X = P X Q + R for the matrices as they are stored, from one linear system in 60 digits."""
    with mpmath.workdps(60):
        P, F, Q = (np.vectorize(mpmath.mpmathify, otypes=[object])(M.tolist()) for M in (P, R, Q))
        system = mpmath.eye(R.size) - mpmath.matrix(np.kron(P, Q.T).tolist())
        X = np.array(mpmath.lu_solve(system, F.ravel().tolist()).tolist(), complex).reshape(R.shape)
    return X if np.iscomplexobj(R) or X.imag.any() else X.real


def hadamard_case(bits: int = 16, coupling: float = 8) -> np.ndarray:
    """An exact matrix with a defective eigenvalue 1 − 2^−bits, whose powers grow for a long time."""
    H = scipy.linalg.hadamard(4) / 2
    J = np.diag([1 - 2.0**-bits, 1 - 2.0**-bits, 0.5, 0.25])
    J[0, 1] = coupling
    return H @ J @ H
