"""The roots of a sparse quadratic that lie nearest to a shift, by one sparse LU and ARPACK.

In t = z − σ the quadratic is A t² + B t + C, and the operator (v, w) → (−C⁻¹ (B v + γ A w), v / γ) has the eigenvalues
1 / t, with the vectors (x, t x / γ). One Krylov space holds one copy of a multiple root. So what has been found is
projected out, and the search starts afresh until what remains is known to lie further away.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse import linalg

from .._linalg import EPS, dot, sparse_lu
from .sparse_quadratic import SparseQuadratic, null_errors
from .staircase import Pairs

SWAMPING = 1e3  # a root this many times nearer than the last one wanted costs that one too many digits

_POWER_STEPS = 3  # towards the nearest root
_SPARE_VECTORS = 16  # in the Krylov space, beyond twice those wanted
_RESTART_WORK = 3e8  # entries of Krylov vectors that the restarts may make: some seconds
_FEWEST_RESTARTS = 10
_MOST_RESTARTS = 100
_MOST_WIDENINGS = 3
_SPARE_ROOTS = 2  # asked for beyond those wanted, so that a rough look can tell that the rest lie further
_SPARE_SEARCHES = 8  # beyond one for each root wanted
_TIED = 1e-7  # distances that differ by a smaller share are one, as rounding splits a double root by nearly that
_CONVERGED = 64 * EPS  # to ask for less is to wait on rounding
_LOOKS = (1e-2, 1e-3, 1e-4)  # the relative accuracies of ever closer looks at what remains
_ROUNDING = 8 * EPS  # terms that are this small against the others could be anything
_DEPENDENT = 1e-13  # a vector that adds less than this to the others adds only rounding
_CONDITION_RESERVE = 16
_LONGEST_CHAIN = 4  # of Jordan blocks at infinity, as constraints make them


class Stalled(Exception):
    """Arnoldi's iteration did not converge in the time allowed."""


class Inverted(NamedTuple):
    """The operator."""

    local: SparseQuadratic  # in the variable t
    shift: complex
    factors: linalg.SuperLU
    gamma: float = 1.0
    is_transposed: bool = False  # whether the factors are those of the transpose

    @classmethod
    def at(cls, quadratic: SparseQuadratic, shift: complex) -> "Inverted":
        """It raises `RuntimeError` if the shift is exactly a root."""
        local = quadratic.around(shift)
        return cls(local, shift, sparse_lu(local.C))

    @property
    def order(self) -> int:
        return self.local.order

    @property
    def dtype(self) -> np.dtype:
        return self.local.C.dtype

    def transposed(self) -> "Inverted":
        return self._replace(local=self.local.transposed(), is_transposed=not self.is_transposed)

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self.factors.solve(b, "T" if self.is_transposed else "N")

    def __call__(self, state: np.ndarray) -> np.ndarray:
        v = state[: self.order]
        w = state[self.order :]
        u = self.solve(dot(self.local.B, v) + dot(self.local.A, self.gamma * w))
        return np.concatenate([-u, v / self.gamma])

    def is_on_a_root(self, rng: np.random.Generator) -> bool:
        """Whether rounding cannot tell the shift from a root, by two steps of inverse iteration."""
        x = self.solve(rng.standard_normal(self.order).astype(self.dtype))
        x = self.solve(x / np.abs(x).max())
        C = self.local.C
        return not np.abs(C @ x).max() > _ROUNDING * (abs(C) @ np.abs(x)).max()

    def natural_distance(self, rng: np.random.Generator) -> float:
        """Roughly that of the nearest root without B, which one strong damper does not change; or else without A."""
        A, B, _ = self.local
        M, power = (A, -0.5) if A.count_nonzero() > 0 else (B, -1)
        x = rng.standard_normal(self.order).astype(self.dtype)
        growths = []
        for _ in range(_POWER_STEPS):
            x = self.solve(M @ (x / np.abs(x).max()))
            growths.append(np.abs(x).max())
        return float(np.nanmax(growths) ** power)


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
        shares = np.abs(values) / np.linalg.norm(H)
        is_infinite = ~(shares > EPS ** (1 / _LONGEST_CHAIN))
        vectors = dot(self.image[: operator.order], right)
        if is_infinite.any():
            W = dot(self.basis[operator.order :], right)
            # A motion with neither mass nor damping starts a Jordan chain, whose condition H need not show.
            is_static = np.maximum(null_errors(operator.local.A, W), null_errors(operator.local.B, W)) <= EPS**0.5
            is_infinite &= is_static | ~(shares > _CONDITION_RESERVE * EPS * conditions)
            vectors[:, is_infinite] = W[:, is_infinite]
        roots = operator.shift + 1 / values
        roots[roots == 0] = EPS * operator.shift  # cancellation does not show that a root is zero
        return Pairs(np.where(is_infinite, np.inf, roots), vectors)


def nearest_pairs(operator: Inverted, count: int, near: complex, rng: np.random.Generator) -> Pairs:
    """Every root within a circle about the shift that holds the `count` nearest to `near`, and perhaps a few more.

    If the nearest root swamps a wanted one, the search ends at once, and the caller has to move the shift.
    """
    known, _ = _extended(operator, Subspace.empty(operator), count + _SPARE_ROOTS, rng)
    cleared = 0.0  # no root that is not known lies nearer to the shift
    for _ in range(count + _SPARE_SEARCHES):
        pairs = known.pairs(operator)
        if len(pairs.values) >= count:
            last = pairs.values[pairs.nearest(near, count)[-1]]
            needed = (abs(last - near) + abs(operator.shift - near)) * (1 - _TIED)
            is_swamped = abs(last - operator.shift) > SWAMPING * np.abs(pairs.values - operator.shift).min()
            if is_swamped or cleared >= needed or _rest_lies_beyond(operator, known, needed, rng):
                return pairs
        known, cleared = _extended(operator, known, max(_SPARE_ROOTS, count // 4), rng)
    raise Stalled


def _extended(operator: Inverted, known: Subspace, count: int, rng: np.random.Generator) -> tuple[Subspace, float]:
    """With about `count` more of the nearest roots, and a distance within which there was no other."""
    values, vectors, is_complete = _largest(operator, known, count, rng, _CONVERGED)
    if not np.iscomplexobj(known.basis):
        is_first_of_pair = (values.imag > 0) | ((values.imag < 0) & ~np.isin(values.conj(), values))
        vectors = np.c_[vectors[:, is_first_of_pair | (values.imag == 0)].real, vectors[:, is_first_of_pair].imag]
    lengths = np.linalg.norm(vectors, axis=0)  # ARPACK may leave half of a conjugate pair empty
    vectors = vectors[:, lengths > 0] / lengths[lengths > 0]
    Q, R, _ = scipy.linalg.qr(known.without(vectors), mode="economic", pivoting=True)
    new = known.without(Q[:, np.abs(R.diagonal()) > _DEPENDENT])
    larger = Subspace(np.c_[known.basis, new], np.c_[known.image, operator(new)])
    return larger, float(1 / np.abs(values).max()) if is_complete else 0.0


def _rest_lies_beyond(operator: Inverted, known: Subspace, distance: float, rng: np.random.Generator) -> bool:
    """Whether every root that is not known lies that far from the shift. None of them has to converge for that."""
    for tolerance in _LOOKS:
        values, _, _ = _largest(operator, known, 1, rng, tolerance)
        nearest = 1 / np.abs(values).max()
        if (1 - 4 * tolerance) * nearest >= distance:
            return True
        if (1 - 4 * _LOOKS[-1]) * nearest < distance:
            break
    return False


def _largest(
    operator: Inverted, known: Subspace, count: int, rng: np.random.Generator, tolerance: float
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The eigenpairs that converged, and whether all did. Those beyond the wanted roots may lie in a cluster."""
    size = 2 * operator.order
    deflated = linalg.LinearOperator((size, size), lambda v: known.without(operator(v)), dtype=operator.dtype)
    for widening in range(_MOST_WIDENINGS):
        width = min((2 * count + _SPARE_VECTORS) * 2**widening, size)
        restarts = int(np.clip(_RESTART_WORK / (size * width), _FEWEST_RESTARTS, _MOST_RESTARTS // 2**widening))
        start = known.without(rng.standard_normal(size).astype(operator.dtype))
        try:
            values, vectors = linalg.eigs(deflated, count, v0=start, ncv=width, maxiter=restarts, tol=tolerance)
            return values, vectors, True
        except linalg.ArpackNoConvergence as partial:
            if len(partial.eigenvalues) > 0:
                return partial.eigenvalues, partial.eigenvectors, False
        except linalg.ArpackError:
            pass
        # ARPACK can also stall where its count cuts through roots of one modulus, so it is asked for more.
        count = min(2 * count + 1, size - 2)
    raise Stalled
