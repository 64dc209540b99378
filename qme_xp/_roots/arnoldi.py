"""The roots of a sparse quadratic that lie nearest to a shift, by one sparse LU and ARPACK.

In t = z − σ the quadratic is A t² + B t + C, and the operator (v, w) → (−C⁻¹ (B v + γ A w), v / γ) has the eigenvalues
1 / t, with the vectors (x, t x / γ). One Krylov space holds one copy of a multiple root. So what has been found is
projected out, and the search starts afresh until what remains is known to lie further away.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse import linalg

from .._linalg import EPS, Sparse, dot
from .sparse_quadratic import SparseQuadratic
from .staircase import Pairs

_PIVOT_SHARE = 0.1  # a diagonal entry this large against its column is kept as the pivot, which keeps the fill low
_POWER_STEPS = 4  # towards the nearest root, and away from the infinite ones
_SPARE_VECTORS = 16  # in the Krylov space, beyond twice those wanted
_RESTART_WORK = 3e8  # entries of Krylov vectors that the restarts may make: some seconds
_FEWEST_RESTARTS = 10
_MOST_RESTARTS = 300
_MOST_WIDENINGS = 3
_CONVERGED = 64 * EPS  # to ask for less is to wait on rounding
_ROUGH = 1e-2  # the relative accuracy of a look at what remains
_DEPENDENT = 1e-13  # a vector that adds less than this to the others adds only rounding
_CONDITION_RESERVE = 16
_LONGEST_CHAIN = 4  # of Jordan blocks at infinity, as constraints make them


class Stalled(Exception):
    """Arnoldi's iteration did not converge in the time allowed."""


class Inverted:
    """The operator. Building it raises `RuntimeError` if the shift is exactly a root."""

    def __init__(self, quadratic: SparseQuadratic, shift: complex) -> None:
        self.local = quadratic.around(shift)
        self.shift = shift
        self.order = quadratic.order
        self.dtype = self.local.C.dtype
        self.gamma = 1.0
        self._solve = _factored(self.local.C)

    def __call__(self, state: np.ndarray) -> np.ndarray:
        v = state[: self.order]
        w = state[self.order :]
        u = self._solve(dot(self.local.B, v) + dot(self.local.A, self.gamma * w))
        return np.concatenate([-u, v / self.gamma])

    def weakest_direction(self, rng: np.random.Generator) -> np.ndarray:
        """A vector that Q(σ) makes about as small as any, by two steps of inverse iteration."""
        x = self._solve(rng.standard_normal(self.order).astype(self.dtype))
        return self._solve(x / np.abs(x).max())

    def nearest_distance(self, rng: np.random.Generator) -> float:
        """Roughly that of the nearest root. Two steps are taken together, as roots come in pairs."""
        state = rng.standard_normal(2 * self.order).astype(self.dtype)
        growths = []
        for _ in range(_POWER_STEPS):
            state = self(state)
            growths.append(float(scipy.linalg.norm(state[: self.order], check_finite=False)))
            state /= growths[-1]
        return 1 / np.sqrt(growths[-1]) / np.sqrt(growths[-2])


def _factored(M: Sparse) -> Callable[[np.ndarray], np.ndarray]:
    M = scipy.sparse.csc_array(M)
    if np.any(M.diagonal() == 0):
        return linalg.splu(M).solve
    # A finite-element matrix has a symmetric pattern, for which this order has half the fill.
    return linalg.splu(M, "MMD_AT_PLUS_A", _PIVOT_SHARE, options={"SymmetricMode": True}).solve


class Subspace(NamedTuple):
    """An orthonormal basis of an invariant subspace, and the operator times it."""

    basis: np.ndarray
    image: np.ndarray

    @classmethod
    def empty(cls, operator: Inverted) -> "Subspace":
        nothing = np.zeros((2 * operator.order, 0), operator.dtype)
        return cls(nothing, nothing)

    def without(self, vectors: np.ndarray) -> np.ndarray:
        return vectors - dot(self.basis, (dot(vectors.conj().T, self.basis)).conj().T)

    def pairs(self, operator: Inverted) -> Pairs:
        """The vectors are taken from the image, which has none of the infinite roots' in it."""
        H = dot(self.basis.conj().T, self.image)
        values, left, right = scipy.linalg.eig(H, left=True)
        conditions = 1 / np.abs(np.sum(left.conj() * right, axis=0))
        doubt = np.linalg.norm(H) * np.minimum(_CONDITION_RESERVE * EPS * conditions, EPS ** (1 / _LONGEST_CHAIN))
        is_infinite = np.abs(values) <= doubt
        vectors = dot(self.image[: operator.order], right)
        if is_infinite.any():
            vectors[:, is_infinite] = dot(self.basis[operator.order :], right[:, is_infinite])
        return Pairs(np.where(is_infinite, np.inf, operator.shift + 1 / values), vectors)


def extended(operator: Inverted, known: Subspace, count: int, rng: np.random.Generator) -> tuple[Subspace, float]:
    """With about `count` more of the nearest roots, and the distance to the first of those."""
    values, vectors = _largest(operator, known, count, rng, _CONVERGED)
    if not np.iscomplexobj(known.basis):
        is_first_of_pair = (values.imag > 0) | ((values.imag < 0) & ~np.isin(values.conj(), values))
        vectors = np.c_[vectors[:, is_first_of_pair | (values.imag == 0)].real, vectors[:, is_first_of_pair].imag]
    lengths = np.linalg.norm(vectors, axis=0)  # ARPACK may leave half of a conjugate pair empty
    vectors = vectors[:, lengths > 0] / lengths[lengths > 0]
    Q, R, _ = scipy.linalg.qr(known.without(vectors), mode="economic", pivoting=True)
    new = known.without(Q[:, np.abs(R.diagonal()) > _DEPENDENT])
    larger = Subspace(np.c_[known.basis, new], np.c_[known.image, operator(new)])
    return larger, float(1 / np.abs(values).max())


def distance_to_the_rest(operator: Inverted, known: Subspace, rng: np.random.Generator) -> float:
    """From the shift, to the nearest root that is not known. It errs on the short side."""
    values, _ = _largest(operator, known, 1, rng, _ROUGH)
    return float((1 - 4 * _ROUGH) / np.abs(values).max())


def _largest(
    operator: Inverted, known: Subspace, count: int, rng: np.random.Generator, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    size = 2 * operator.order
    deflated = linalg.LinearOperator((size, size), lambda v: known.without(operator(v)), dtype=operator.dtype)
    work = _RESTART_WORK
    for _ in range(_MOST_WIDENINGS):
        width = min(2 * count + _SPARE_VECTORS, size)
        restarts = int(np.clip(work / (size * width), _FEWEST_RESTARTS, _MOST_RESTARTS))
        start = known.without(rng.standard_normal(size).astype(operator.dtype))
        with suppress(linalg.ArpackError):
            return linalg.eigs(deflated, count, v0=start, ncv=width, maxiter=restarts, tol=tolerance)
        # ARPACK can also stall where its count cuts through roots of one modulus, so it is asked for more.
        work -= restarts * size * width
        count = min(2 * count + 1, size - 2)
        if work <= 0:
            break
    raise Stalled
