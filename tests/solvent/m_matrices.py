"""Seeded M-matrix problems whose solvents have entries of very different sizes, with answers from mpmath."""

import numpy as np

from .fields import by_mpmath
from .planted import Case

KINDS = ("dominant M-matrix", "queue with rare moves")
DTYPES = ("float64", "float32")

# The least entry of a solvent here is far above 1e-90, so these digits tell it from the noise in a true zero.
_DIGITS = 120
_NOISE = 1e-90


def case(seed: int, kind: str, n: int, dtype: str) -> Case:
    """A X² + B X + C with A, C ≥ 0 and an M-matrix B − A − C, in binary fractions whose row sums are exact."""
    rng = np.random.default_rng(seed)
    bits = np.finfo(dtype).nmant - 10  # leaves room for the sum of a row

    def rates() -> np.ndarray:
        present = rng.random((n, n)) < 1.5 / n
        return np.where(present, 2.0 ** -rng.integers(0, bits, (n, n)), 0)

    A = rates() + np.diag(rng.integers(1, 4, n) / 4)
    N = rates()
    C = rates()
    # In every phase the drift is downward, so the root 1 of a queue is simple, and there is a gap beside it.
    C += np.diag(A.sum(axis=1) + 2.0 ** -rng.integers(0, 6, n))
    slack = 2.0 ** -rng.integers(0, bits, n) if kind == "dominant M-matrix" else 0
    B = np.diag((A + N + C).sum(axis=1) + slack) - N

    speeds = 2.0 ** rng.integers(-bits, bits, (n, 1))
    coefficients = tuple((speeds * M).astype(dtype) for M in (A, B, C))
    X = by_mpmath(A, B, C, _DIGITS)
    X[np.abs(X) < _NOISE] = 0
    return Case(kind, coefficients, X, np.ones(1), tuple(M.astype(dtype) for M in (A, B, C)))
