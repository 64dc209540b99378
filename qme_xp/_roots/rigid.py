"""The zero roots of a sparse quadratic. A tiny root is one only if C is shown to have a null vector for it.

That a vector stores no more energy than rounding could give it shows nothing: the lowest mode of a finely meshed beam
does the same. So its energy must vanish exactly, or else lie within what the rounded entries of C allow while that of
every other motion lies far beyond.
"""

from typing import Any

import numpy as np
import scipy.linalg

from .._linalg import EPS, dot, exact_times, rounded_entries
from .arnoldi import Inverted
from .driver import eigenpairs
from .rounding import rounded_terms, terms
from .sparse_quadratic import SparseQuadratic
from .staircase import Pairs

_TINY = 2**10 * EPS  # forces that are this small against those in the factored matrix may be its rounding
_SPARE_VECTORS = 8  # beyond the tiny roots' own. They find the six motions of a body, and the softest of the others
_INVERSE_STEPS = 4
_EXACT = 2**-20 * EPS  # an energy this small against its terms is the error of its own vectors
_ROUNDINGS = 2  # of each entry that was rounded
_CLEAR = 100  # times that: the least energy of a flexible mode, if a rigid one is to be told from it
_ALONG = 0.9  # the cosine from which a vector counts as a rigid-body motion


def with_zero_roots(quadratic: SparseQuadratic, operator: Inverted, pairs: Pairs, rng: np.random.Generator) -> Pairs:
    """The tiny roots of rigid-body motions give way to those of the equation on these motions alone."""
    tiny = np.flatnonzero(_is_tiny(quadratic, operator.shift, pairs))
    if len(tiny) == 0:
        return pairs
    shapes = pairs.vectors[:, tiny]
    if quadratic.is_real:
        shapes = np.c_[shapes.real, shapes.imag]
    start = np.c_[scipy.linalg.orth(shapes, rcond=EPS**0.25), rng.standard_normal((len(shapes), _SPARE_VECTORS))]
    X, Y = _null_vectors(quadratic, operator, start)
    if X.shape[1] == 0:
        return pairs

    A, B, _ = quadratic
    mass = dot(Y.T, A @ X)
    damping = dot(Y.T, exact_times(B, X))
    doubts = _ROUNDINGS * EPS * rounded_entries(B) + _EXACT * abs(B)
    damping[np.abs(damping) <= dot(np.abs(Y).T, doubts @ np.abs(X))] = 0
    rigid = eigenpairs(mass, damping, np.zeros_like(mass))
    if rigid is None:
        return pairs

    lengths = np.linalg.norm(pairs.vectors[:, tiny], axis=0)
    is_rigid = np.linalg.norm(dot(X.conj().T, pairs.vectors[:, tiny]), axis=0) >= _ALONG * lengths
    places = tiny[is_rigid][: np.isfinite(rigid.values).sum()]
    values = pairs.values.astype(complex)
    vectors = pairs.vectors.astype(complex)
    values[places] = rigid.values[: len(places)]
    vectors[:, places] = dot(X, rigid.vectors[:, : len(places)])
    return Pairs(values, vectors)


def _is_tiny(quadratic: SparseQuadratic, shift: complex, pairs: Pairs) -> np.ndarray:
    A, B, C = quadratic
    moduli = np.abs(pairs.values)
    X = pairs.vectors
    forces = moduli**2 * np.abs(A @ X).max(axis=0) + moduli * np.abs(B @ X).max(axis=0)
    factored = (abs(A) * abs(shift) + abs(B)) * abs(shift) + abs(C)
    return forces <= _TINY * (factored @ np.abs(X)).max(axis=0)


def _null_vectors(quadratic: SparseQuadratic, operator: Inverted, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal columns X and Y with C X = 0 and Yᵀ C = 0. There may be none."""
    C = quadratic.C
    X = _softest_motions(quadratic, operator, start)
    Y = X if quadratic.is_symmetric else _softest_motions(quadratic.transposed(), operator.transposed(), start)
    X, Y, energies = _by_energy(C, X, Y)

    # Each energy is known only to a rounding of the largest, so the least are found again on their own.
    roundoff = len(energies) * EPS
    is_soft = energies <= EPS**0.5 * energies.max()
    from_the_others = (roundoff * energies.max()) ** 2 / energies[~is_soft].min(initial=np.inf)
    if is_soft.any():
        X[:, is_soft], Y[:, is_soft], energies[is_soft] = _by_energy(C, X[:, is_soft], Y[:, is_soft])
    rounding = roundoff * (energies[is_soft].max(initial=0) + EPS * abs(C).max()) + from_the_others

    is_null = stores_no_energy(C, X, Y, energies, rounding)
    if not is_null.any():
        return X[:, is_null], Y[:, is_null]
    return _softest_motions(quadratic, operator, X[:, is_null]), Y[:, is_null]


def _by_energy(C: Any, X: np.ndarray, Y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The bases of the same two spaces in which Yᵀ C X is diagonal, and that diagonal."""
    left, energies, right = scipy.linalg.svd(dot(Y.T, exact_times(C, X)), check_finite=False)
    return dot(X, right.conj().T), dot(Y, left.conj()), energies


def stores_no_energy(
    C: Any, X: np.ndarray, Y: np.ndarray, energies: np.ndarray, rounding: Any, eps: float = EPS
) -> np.ndarray:
    """Which of the softest motions are rigid, from their `energies` |yᵀ C x|, known to that `rounding`.

    C is dense or sparse, and its entries were rounded to `eps`.
    """
    sizes = terms(abs(C), X, Y)
    own_error = _EXACT * sizes + rounding
    from_the_data = _ROUNDINGS * eps * sizes
    near = energies < _CLEAR * from_the_data
    from_the_data[near] = _ROUNDINGS * eps * rounded_terms(C, X[:, near], Y[:, near], eps)
    is_null = energies <= own_error + from_the_data
    is_clear = np.all(energies[~is_null] >= _CLEAR * from_the_data[~is_null])
    return is_null if is_clear else energies <= own_error


def _softest_motions(quadratic: SparseQuadratic, operator: Inverted, X: np.ndarray) -> np.ndarray:
    """Inverse iteration with an exact residual, so that the rounding of the factors does not decide its limit."""
    for _ in range(_INVERSE_STEPS):
        X = X - operator.solve(exact_times(quadratic.C, X).astype(operator.dtype))
        if quadratic.is_real:
            X = X.real
        X, _ = scipy.linalg.qr(X, mode="economic", check_finite=False)
    return X
