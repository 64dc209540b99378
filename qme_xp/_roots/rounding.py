"""How far the rounding of a matrix's entries can have moved yᵀ M x.

Entries that differ only in sign or by a power of two are taken to have been rounded alike. Their errors then cancel
wherever they do themselves, which is why a uniform mesh keeps far more digits than |y|ᵀ |M| |x| suggests.
"""

from typing import Any

import numpy as np
import scipy.sparse

from .._linalg import dot, rounded_entries

_ALIKE = 8  # entries to each distinct value, on average. With fewer, too little cancels to be worth the work


def terms(sizes: Any, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """|y|ᵀ sizes |x| for each column of X and of Y."""
    return np.sum(np.abs(Y) * dot(sizes, np.abs(X)), axis=0)


def rounded_terms(M: Any, X: np.ndarray, Y: np.ndarray, eps: float) -> np.ndarray:
    """For each column of X and of Y, that change in relative roundings of the entries. M is dense or sparse."""
    stored = scipy.sparse.coo_array(M)
    is_rounded = rounded_entries(stored.data, eps) > 0
    entries = stored.data[is_rounded]
    rows = stored.row[is_rounded]
    columns = stored.col[is_rounded]
    fractions, _ = np.frexp(np.abs(entries))
    distinct, groups = np.unique(fractions, return_inverse=True)
    if _ALIKE * len(distinct) >= len(entries):
        return terms(rounded_entries(M, eps), X, Y)
    by_group = scipy.sparse.csr_array((entries, (groups, np.arange(len(groups)))), (len(distinct), len(groups)))
    return np.array([np.abs(by_group @ (y[rows] * x[columns])).sum() for x, y in zip(X.T, Y.T, strict=True)])
