"""`roots`: all 2n eigenvalues of the quadratic, by the quickest route whose backward errors turn out small."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qme_backends import HOST, Array

from .._api.inputs import prepare, require_concrete, require_finite
from .._engine import eigenpairs
from .._equation.failures import members
from .._equation.results import Result, describe
from . import arguments


@dataclass(frozen=True, repr=False, eq=False)
class Roots(Result):
    """The solutions of ``(A z² + B z + C) x = 0``.

    Attributes
    ----------
    values : (..., 2n) complex array
        By ascending modulus, with ``inf`` for each root that a singular A takes away.
    vectors : (..., n, 2n) complex array, or None
        Columns of unit length. Those of an infinite root have ``A x = 0``.
    """

    values: Array
    vectors: Array | None

    def __repr__(self) -> str:
        return f"Roots({describe('values', self.values)}, {describe('vectors', self.vectors)})"


def roots(A: Any, B: Any, C: Any, *, vectors: bool = False) -> Roots:
    """The 2n roots of ``det(A z² + B z + C)``, and their eigenvectors if `vectors` is set.

    The coefficients are as for `solve`, stacks included. Each eigenpair has a backward error of a few n · eps. The
    work is done on the host, and the results go to the inputs' device.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the problem is singular: the determinant is zero for every z.

    Examples
    --------
    >>> roots([1, 0], [3, 1], [2, 4]).values.real
    array([-1., -2., -4., inf])
    """
    wanted, operands = arguments.flag("vectors", vectors), prepare({"A": A, "B": B, "C": C}, matrices=0)
    be, matrices = operands.be, operands.dense()
    require_concrete(be, "roots", *matrices)
    require_finite(be, dict(zip("ABC", matrices, strict=True)))
    stacks, n = [be.to_host(M) for M in matrices], matrices[1].shape[-1]
    dtype = np.result_type(stacks[1].dtype, np.complex64)
    values, columns = np.empty((*operands.batch, 2 * n), dtype), np.empty((*operands.batch, n, 2 * n), dtype)
    singular = np.zeros(operands.batch, bool)
    with HOST.scope():
        for member in np.ndindex(operands.batch):
            if (pairs := eigenpairs(*(M[member] for M in stacks))) is None:
                singular[member] = True
            else:
                values[member], columns[member] = pairs
    if singular.any():
        raise np.linalg.LinAlgError(
            f"the problem is singular{members(singular)}: det(A z² + B z + C) is zero for every z, so every number is "
            "a root. Look for a redundant equation, or for an unknown that no equation determines"
        )
    with be.scope():
        return Roots(be.asarray(values), be.asarray(columns) if wanted else None)
