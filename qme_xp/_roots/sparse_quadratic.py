"""Q(z) = A z² + B z + C for one large sparse problem on the host, in double precision."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from qme_backends import HOST

from .._linalg import Sparse

_EVEN = 16  # rows and columns whose largest entries are within this factor of one are left as they are
_MOST_SWEEPS = 12  # each halves the bits by which they are not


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

    def norms(self) -> list[float]:
        """The largest row sums."""
        return [float(abs(M).sum(axis=1).max()) for M in self]

    def around(self, shift: complex) -> "SparseQuadratic":
        """The same in the variable z − shift."""
        A, B, C = self
        return self if shift == 0 else SparseQuadratic(A, 2 * shift * A + B, (shift * A + B) * shift + C)


class Evened(NamedTuple):
    quadratic: SparseQuadratic
    columns: np.ndarray  # an eigenvector in the caller's units is these times one in the new


def evened(quadratic: SparseQuadratic, radius: float) -> Evened:
    """With rows and unknowns in which the terms of Q(z) are about one for |z| = `radius` (Ruiz, 2001)."""
    A, B, C = quadratic
    sizes = abs(C) if radius == 0 else (abs(A) * radius + abs(B)) * radius + abs(C)
    rows = np.ones(quadratic.order)
    columns = np.ones(quadratic.order)
    for _ in range(_MOST_SWEEPS):
        of_rows, of_columns = (sizes.max(axis=axis).toarray().ravel() for axis in (1, 0))
        peaks = np.r_[of_rows, of_columns]
        peaks = peaks[peaks > 0]
        if len(peaks) == 0 or peaks.max() <= _EVEN * peaks.min():
            break
        row_steps, column_steps = (1 / HOST.power_of_two(np.sqrt(each)) for each in (of_rows, of_columns))
        sizes = _scaled(sizes, row_steps, column_steps)
        rows *= row_steps
        columns *= column_steps
    if np.all(rows == 1) and np.all(columns == 1):
        return Evened(quadratic, columns)
    return Evened(SparseQuadratic(*(_scaled(M, rows, columns) for M in quadratic)), columns)


def _scaled(M: Sparse, rows: np.ndarray, columns: np.ndarray) -> Sparse:
    return scipy.sparse.diags_array(rows) @ M @ scipy.sparse.diags_array(columns)
