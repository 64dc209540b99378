"""Problems by formula, at any order n. Each function returns ``(A, B, C)``, ready for ``solve(*problem)``."""

from typing import Any

import numpy as np
import scipy.sparse

from ._api.arguments import whole_number

__all__ = ["example1", "example2", "example2_solvent", "planted", "spring_chain", "stochastic"]

_Problem = tuple[Any, Any, Any]


def example1(n: int, *, sparse: bool = False) -> _Problem:
    """The paper's first example: a chain of unit masses, tied to their neighbours and to the ground."""
    ones = np.ones(whole_number("n", n, 2))
    damping = 30 * ones
    damping[[0, -1]] = 20
    return _bands(sparse, (ones, 0), (damping, -10), (15 * ones, -5))


def example2(n: int, *, sparse: bool = False) -> _Problem:
    """The paper's second example: A = C = I and B = tridiag(−1, 4, −1). It nears the critical case as n grows."""
    ones = np.ones(whole_number("n", n))
    return _bands(sparse, (ones, 0), (4 * ones, -1), (ones, 0))


def example2_solvent(n: int) -> np.ndarray:
    """The minimal solvent of `example2` in closed form, from the sine eigenvectors of its B."""
    k = np.arange(1, whole_number("n", n) + 1)
    d = 4 * np.sin(k * np.pi / (2 * n + 2)) ** 2
    sines = np.sqrt(2 / (n + 1)) * np.sin(np.outer(k, k) % (2 * n + 2) * np.pi / (n + 1))
    return (sines * (-2 / (2 + d + np.sqrt(d * (d + 4))))) @ sines


def spring_chain(n: int, *, seed: int = 0, sparse: bool = False) -> _Problem:
    """Mass, damping and stiffness of an overdamped chain in which every mass, damper and spring differs."""
    rng, n = np.random.default_rng(seed), whole_number("n", n)

    def network(scale: float) -> tuple[np.ndarray, np.ndarray]:
        ground, links = scale * rng.uniform(0.8, 1.2, n), scale * rng.uniform(0.8, 1.2, n + 1)
        return ground + links[:-1] + links[1:], -links[1:-1]

    return _bands(sparse, (rng.uniform(0.5, 1.5, n), 0), network(10), network(5))


def stochastic(n: int, *, seed: int = 0) -> _Problem:
    """A dense nonsymmetric M-matrix problem: A = C = I and B = 3.01 I − N, with N random and stochastic."""
    N = np.random.default_rng(seed).random((whole_number("n", n), n))
    return np.eye(n), 3.01 * np.eye(n) - N / N.sum(axis=1, keepdims=True), np.eye(n)


def planted(X: Any, *, seed: int = 0) -> _Problem:
    """Dense coefficients with no structure, of which X is a solvent: the minimal one if ρ(X) is at most about 1.

    They are those of (A z + W)(z I − X), with A and W random and the other roots of modulus above about 1.5.
    """
    X = np.asarray(X)
    if X.ndim != 2 or X.shape[0] != X.shape[1]:
        raise ValueError(f"X must be a square matrix; got shape {X.shape}")
    G, P = np.random.default_rng(seed).standard_normal((2, *X.shape))
    W = 2 * np.eye(len(X)) + G / np.linalg.norm(G, axis=1, keepdims=True)
    A = W @ (0.6 * P / np.linalg.norm(P, axis=1, keepdims=True))
    return A, W - A @ X, -W @ X


def _bands(sparse: bool, *bands: tuple[np.ndarray, Any]) -> _Problem:
    """Symmetric tridiagonal matrices from their diagonals and off-diagonals."""
    matrices = []
    for middle, side in bands:
        side = np.broadcast_to(np.asarray(side, float), len(middle) - 1)
        M = scipy.sparse.diags_array([side, middle, side], offsets=[-1, 0, 1], format="csr")
        matrices.append(M if sparse else M.toarray())
    return matrices[0], matrices[1], matrices[2]
