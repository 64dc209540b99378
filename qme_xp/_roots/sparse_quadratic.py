"""Q(z) = A z² + B z + C for one large sparse problem on the host, in double precision."""

from typing import NamedTuple

import numpy as np

from .._linalg import Sparse, exponents, ruiz_scaling, sparse_row_sums, times_powers

_ALIKE = 2  # bits. Rows and columns whose factors differ by no more are left as they are


class SparseQuadratic(NamedTuple):
    A: Sparse
    B: Sparse
    C: Sparse

    @property
    def order(self) -> int:
        return self.B.shape[0]

    @property
    def is_real(self) -> bool:
        return not np.iscomplexobj(self.B)

    @property
    def is_symmetric(self) -> bool:
        return all((M != M.T).nnz == 0 for M in self)

    def transposed(self) -> "SparseQuadratic":
        return SparseQuadratic(*(M.T.tocsr() for M in self))

    def norms(self) -> list[float]:
        """The largest row sums."""
        return [float(abs(M).sum(axis=1).max()) for M in self]

    def around(self, shift: complex) -> "SparseQuadratic":
        """The same in the variable z − shift."""
        A, B, C = self
        return self if shift == 0 else SparseQuadratic(A, 2 * shift * A + B, (shift * A + B) * shift + C)


def null_errors(M: Sparse, X: np.ndarray) -> np.ndarray:
    """‖M x‖ / ‖x‖ for each column, with each row of M scaled to one, so that a large row cannot hide the others."""
    sizes = sparse_row_sums(abs(M))[:, None]
    shares = np.abs(M @ X) / np.where(sizes > 0, sizes, 1)
    return shares.max(axis=0) / np.abs(X).max(axis=0)


def equilibrated(quadratic: SparseQuadratic, radius: float) -> tuple[SparseQuadratic, np.ndarray]:
    """With rows and unknowns in which the terms of Q(z) are alike for |z| = `radius`, and the unknowns' factors.

    An eigenvector in the caller's units is those factors times one in the new.
    """
    A, B, C = quadratic
    sizes = (abs(C) if radius == 0 else (abs(A) * radius + abs(B)) * radius + abs(C)).tocoo()
    scaling = ruiz_scaling(quadratic.order, sizes.row, sizes.col, exponents(sizes.data))
    if max(map(np.ptp, scaling)) <= _ALIKE:
        return quadratic, np.ones(quadratic.order)
    scaled = SparseQuadratic(*(times_powers(M, *scaling) for M in quadratic))
    return scaled, np.ldexp(1.0, scaling.columns)
