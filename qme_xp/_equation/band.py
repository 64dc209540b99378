"""Sparse coefficients on the host, with their unknowns in an order that makes the band narrow."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee


class Band(NamedTuple):
    """CSR matrices with sorted indices and no duplicate entries."""

    A: Any
    B: Any
    C: Any
    reach: int  # the widest band among them
    order: np.ndarray | None  # the caller's index of each unknown, if they were reordered

    def restored(self, X: Any) -> Any:
        """X in the caller's order."""
        return X if self.order is None else _permuted(X, np.argsort(self.order))


def as_band(values: list[Any], n: int, dtype: Any) -> Band:
    """From sparse or dense matrices, diagonals and scalars."""
    matrices = []
    for value in values:
        if np.ndim(value) < 2:
            value = value.toarray() if scipy.sparse.issparse(value) else value
            value = scipy.sparse.diags_array(np.broadcast_to(np.asarray(value, dtype), n))
        elif not scipy.sparse.issparse(value):
            places = np.divmod(np.flatnonzero(value != 0), n)
            value = scipy.sparse.coo_array((value[places].astype(dtype), places), (n, n))
        M = scipy.sparse.csr_array(value, dtype=dtype, copy=True)
        M.sum_duplicates()
        M.eliminate_zeros()
        matrices.append(M)
    A, B, C = matrices
    reach = max(map(bandwidth, matrices))
    if reach > 2:
        links = abs(A) + abs(B) + abs(C)
        order = reverse_cuthill_mckee(scipy.sparse.csr_array(links + links.T), symmetric_mode=True)
        shuffled = [_permuted(M, order) for M in matrices]
        if (narrower := max(map(bandwidth, shuffled))) < reach:
            return Band(shuffled[0], shuffled[1], shuffled[2], narrower, order)
    return Band(A, B, C, reach, None)


def _permuted(M: Any, order: np.ndarray) -> Any:
    M = M[order]
    M = scipy.sparse.csr_array((M.data, np.argsort(order).astype(M.indices.dtype)[M.indices], M.indptr), M.shape)
    M.sort_indices()
    return M


def bandwidth(M: Any) -> int:
    """The largest |i − j| of a CSR matrix with sorted indices."""
    rows = np.flatnonzero(np.diff(M.indptr))
    return int(max(np.abs(M.indices[ends] - rows).max(initial=0) for ends in (M.indptr[rows], M.indptr[rows + 1] - 1)))
