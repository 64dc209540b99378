"""Banded matrices on the host, stored as CSR with sorted indices and no duplicate entries."""

from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from .equilibration import ldexp
from .matrix import Implicit

Sparse: TypeAlias = scipy.sparse.csr_array

_PIVOT_SHARE = 0.1  # a diagonal entry this large against its column is kept as the pivot, which keeps the fill low


def bandwidth(M: Sparse) -> int:
    """The largest |i − j| of an entry."""
    rows = np.flatnonzero(np.diff(M.indptr))
    below = rows - M.indices[M.indptr[rows]]
    above = M.indices[M.indptr[rows + 1] - 1] - rows
    return int(max(below.max(initial=0), above.max(initial=0)))


def row_indices(M: Sparse) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(M.shape[0], dtype=M.indices.dtype), np.diff(M.indptr))


def sparse_row_sums(M: Sparse) -> np.ndarray:
    return M @ np.ones(M.shape[1], M.dtype)


def permuted(M: Sparse, permutation: np.ndarray) -> Sparse:
    """M with its rows and its columns taken in that order."""
    M = M[permutation]
    new_places = np.argsort(permutation).astype(M.indices.dtype)
    M = scipy.sparse.csr_array((M.data, new_places[M.indices], M.indptr), M.shape)
    M.sort_indices()
    return M


def dense_block(M: Sparse, rows: slice, columns: slice) -> np.ndarray:
    """Some rows of M, all of whose entries lie in `columns`."""
    pointers = M.indptr[rows.start : rows.stop + 1]
    entries = slice(pointers[0], pointers[-1])
    width = columns.stop - columns.start
    block = np.zeros((rows.stop - rows.start) * width, M.dtype)
    origins = np.arange(-columns.start, len(block) - columns.start, width)
    block[np.repeat(origins, np.diff(pointers)) + M.indices[entries]] = M.data[entries]
    return block.reshape(-1, width)


def as_operator(M: Sparse) -> Implicit:
    return Implicit(times=lambda V: M @ V, adjoint_times=lambda V: (M.T @ V.conj()).conj())


def product(first: Implicit, second: Implicit) -> Implicit:
    return Implicit(
        times=lambda V: first.times(second.times(V)),
        adjoint_times=lambda V: second.adjoint_times(first.adjoint_times(V)),
    )


def sparse_lu(M: Sparse) -> scipy.sparse.linalg.SuperLU:
    """It raises RuntimeError if M is singular."""
    M = scipy.sparse.csc_array(M)
    if np.any(M.diagonal() == 0):
        return scipy.sparse.linalg.splu(M)
    # A finite-element matrix has a symmetric pattern, for which this order has half the fill.
    return scipy.sparse.linalg.splu(M, "MMD_AT_PLUS_A", _PIVOT_SHARE, options={"SymmetricMode": True})


class BandedLU:
    """A banded matrix that is filled a few rows at a time, and then factored in place by LAPACK."""

    def __init__(self, n: int, width: int, dtype: np.dtype) -> None:
        self.width = width
        # Entry (i, j) is at [2 width + i − j, j]. The first rows are for the fill that pivoting brings.
        self.storage = np.zeros((3 * width + 1, n), dtype, order="F")

    def set_rows(self, rows: slice, columns: slice, block: np.ndarray) -> None:
        i, j = np.nonzero(block)
        self.storage[2 * self.width + (rows.start + i) - (columns.start + j), columns.start + j] = block[i, j]

    def inverse(self) -> Implicit:
        """Its products are not finite if the matrix is singular."""
        factor, solve = scipy.linalg.get_lapack_funcs(("gbtrf", "gbtrs"), (self.storage,))
        width = self.width
        lu, pivots, _ = factor(self.storage, width, width, overwrite_ab=True)
        return Implicit(
            times=lambda V: solve(lu, width, width, V, pivots, trans=0)[0],
            adjoint_times=lambda V: solve(lu, width, width, V, pivots, trans=2)[0],
        )


def first_nonfinite_entry(name: str, M: Sparse) -> str:
    """Such as "B[2, 3] = nan"."""
    entries = M.tocoo()
    first = np.argmin(np.isfinite(entries.data))
    return f"{name}[{entries.row[first]}, {entries.col[first]}] = {entries.data[first]}"


def as_sparse(value: Any, n: int, dtype: np.dtype) -> Sparse:
    is_sparse = scipy.sparse.issparse(value)
    if np.ndim(value) < 2:
        entries = np.asarray(value.toarray() if is_sparse else value, dtype)
        value = scipy.sparse.diags_array(np.broadcast_to(entries, n))
    elif not is_sparse:
        places = np.divmod(np.flatnonzero(value != 0), n)  # quicker than SciPy's own conversion
        value = scipy.sparse.coo_array((value[places].astype(dtype), places), (n, n))
    M = scipy.sparse.csr_array(value, dtype=dtype, copy=True)
    M.sum_duplicates()
    M.eliminate_zeros()
    return M


def times_powers(M: Sparse, of_rows: np.ndarray, of_columns: np.ndarray) -> Sparse:
    """The entries mᵢⱼ 2^(of_rows[i] + of_columns[j]). Only the sum has to be within the range of exponents."""
    return ldexp(M, of_rows[row_indices(M)] + of_columns[M.indices])
