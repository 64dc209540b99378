"""Products and solves of single NumPy matrices.

NumPy and SciPy each bundle a BLAS with its own threads, and alternating between the two is several times slower. SciPy
has the factorisations, so code on the host uses these in place of `@` and `np.linalg`.
"""

from functools import reduce

import numpy as np
from scipy.linalg import lapack

from qme_backends import HOST


def dot(*factors: np.ndarray) -> np.ndarray:
    """The product from left to right, as `@` forms it."""
    return reduce(_product, factors)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if not (isinstance(left, np.ndarray) and isinstance(right, np.ndarray)):
        return left @ right  # a sparse product needs no BLAS
    if left.ndim == 1 and right.ndim == 2:
        return _product(right.T, left)
    if left.ndim == 2 and right.ndim == 1:
        return HOST.matmul(left, right[:, None])[:, 0]
    return HOST.matmul(left, right)


def linsolve(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """A⁻¹ B, for a matrix or a vector B. It raises `LinAlgError` if A is singular."""
    if B.size == 0:
        return np.zeros(B.shape, np.result_type(A, B))
    *_, X, info = lapack.get_lapack_funcs("gesv", (A, B))(A, B)
    if info != 0:
        raise np.linalg.LinAlgError("Singular matrix")
    return X
