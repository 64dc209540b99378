"""Sparse coefficients on the host, with their unknowns in an order that makes the band narrow."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._linalg import Sparse, as_sparse, bandwidth, permuted

_NARROWEST_REORDERED = 2  # the bandwidth of a folded ring; a band this narrow is left in its order


class Band(NamedTuple):
    """CSR matrices with sorted indices and no duplicate entries."""

    A: Sparse
    B: Sparse
    C: Sparse
    bandwidth: int  # the widest among them
    permutation: np.ndarray | None = None  # the caller's index of each unknown, if they were reordered

    @property
    def coefficients(self) -> tuple[Sparse, Sparse, Sparse]:
        return self.A, self.B, self.C

    @property
    def order(self) -> int:
        return self.B.shape[0]

    def astype(self, dtype: np.dtype) -> "Band":
        A, B, C = (M.astype(dtype, copy=False) for M in self.coefficients)
        return self._replace(A=A, B=B, C=C)

    def restored(self, X: Sparse) -> Sparse:
        """X in the caller's order."""
        return X if self.permutation is None else permuted(X, np.argsort(self.permutation))


def as_band(A: Any, B: Any, C: Any, n: int, dtype: np.dtype) -> Band:
    """From sparse or dense matrices, diagonals and scalars."""
    A, B, C = (as_sparse(value, n, dtype) for value in (A, B, C))
    as_given = Band(A, B, C, max(map(bandwidth, (A, B, C))))
    if as_given.bandwidth <= _NARROWEST_REORDERED:
        return as_given
    links = abs(A) + abs(B) + abs(C)
    permutation = reverse_cuthill_mckee(scipy.sparse.csr_array(links + links.T), symmetric_mode=True)
    A, B, C = (permuted(M, permutation) for M in (A, B, C))
    reordered = Band(A, B, C, max(map(bandwidth, (A, B, C))), permutation)
    return reordered if reordered.bandwidth < as_given.bandwidth else as_given
