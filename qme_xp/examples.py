"""Problems by formula, at any order n. Each function returns ``(A, B, C)``, ready for ``solve(*problem)``."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ._batch import whole_number

__all__ = ["example1", "example2", "example2_solvent", "planted", "spring_chain", "stochastic"]

_Problem = tuple[Any, Any, Any]  # dense or sparse, as `sparse` asks


class _Tridiagonal(NamedTuple):
    """A symmetric one."""

    middle: np.ndarray
    side: np.ndarray | float = 0.0

    def matrix(self, sparse: bool) -> Any:
        side = np.broadcast_to(self.side, len(self.middle) - 1)
        M = scipy.sparse.diags_array([side, self.middle, side], offsets=[-1, 0, 1], format="csr")
        return M if sparse else M.toarray()


def example1(n: int, *, sparse: bool = False) -> _Problem:
    """The paper's first example: a chain of unit masses, tied to their neighbours and to the ground.

    Parameters
    ----------
    n : int
        The order. The paper's hypotheses hold from 3 on.
    sparse : bool
        Whether to return SciPy's sparse arrays.

    Returns
    -------
    tuple
        The coefficients A, B and C.
    """
    ones = np.ones(whole_number("n", n, 2))
    damping = 30 * ones
    damping[[0, -1]] = 20
    A = _Tridiagonal(ones)
    B = _Tridiagonal(damping, side=-10.0)
    C = _Tridiagonal(15 * ones, side=-5.0)
    return A.matrix(sparse), B.matrix(sparse), C.matrix(sparse)


def example2(n: int, *, sparse: bool = False) -> _Problem:
    """The paper's second example: A = C = I and B = tridiag(−1, 4, −1). It nears the critical case as n grows.

    Parameters
    ----------
    n : int
        The order.
    sparse : bool
        Whether to return SciPy's sparse arrays.

    Returns
    -------
    tuple
        The coefficients A, B and C.
    """
    ones = np.ones(whole_number("n", n))
    identity = _Tridiagonal(ones)
    B = _Tridiagonal(4 * ones, side=-1.0)
    return identity.matrix(sparse), B.matrix(sparse), identity.matrix(sparse)


def example2_solvent(n: int) -> np.ndarray:
    """The minimal solvent of `example2` in closed form, from the sine eigenvectors of its B.

    Parameters
    ----------
    n : int
        The order.

    Returns
    -------
    (n, n) array
    """
    k = np.arange(1, whole_number("n", n) + 1)
    period = 2 * n + 2
    angles = np.outer(k, k) % period * np.pi / (n + 1)  # reduced while they are still whole numbers
    sines = np.sqrt(2 / (n + 1)) * np.sin(angles)
    # B has the eigenvalues 2 + d, and z² + (2 + d) z + 1 has its small root in a form that does not cancel.
    d = 4 * np.sin(k * np.pi / period) ** 2
    roots = -2 / (2 + d + np.sqrt(d * (d + 4)))
    return (sines * roots) @ sines


def spring_chain(n: int, *, seed: int = 0, sparse: bool = False) -> _Problem:
    """Mass, damping and stiffness of an overdamped chain in which every mass, damper and spring differs.

    Parameters
    ----------
    n : int
        The order.
    seed : int
        The seed of the random numbers.
    sparse : bool
        Whether to return SciPy's sparse arrays.

    Returns
    -------
    tuple
        The coefficients A, B and C.
    """
    n = whole_number("n", n)
    rng = np.random.default_rng(seed)

    def network(scale: float) -> _Tridiagonal:
        ground = scale * rng.uniform(0.8, 1.2, n)
        links = scale * rng.uniform(0.8, 1.2, n + 1)
        return _Tridiagonal(ground + links[:-1] + links[1:], side=-links[1:-1])

    M = _Tridiagonal(rng.uniform(0.5, 1.5, n))
    D = network(10)
    K = network(5)
    return M.matrix(sparse), D.matrix(sparse), K.matrix(sparse)


def stochastic(n: int, *, seed: int = 0) -> _Problem:
    """A dense nonsymmetric M-matrix problem: A = C = I and B = 3.01 I − N, with N random and stochastic.

    Parameters
    ----------
    n : int
        The order.
    seed : int
        The seed of the random numbers.

    Returns
    -------
    tuple
        The coefficients A, B and C.
    """
    n = whole_number("n", n)
    draws = np.random.default_rng(seed).random((n, n))
    N = draws / draws.sum(axis=1, keepdims=True)
    return np.eye(n), 3.01 * np.eye(n) - N, np.eye(n)


def planted(X: Any, *, seed: int = 0) -> _Problem:
    """Dense coefficients with no structure, of which X is a solvent: the minimal one if ρ(X) is at most about 1.

    They are those of (A z + W)(z I − X), with A and W random and the other roots of modulus above about 1.5.

    Parameters
    ----------
    X : (n, n) array
        The solvent.
    seed : int
        The seed of the random numbers.

    Returns
    -------
    tuple
        The coefficients A, B and C.
    """
    X = np.asarray(X)
    if X.ndim != 2 or X.shape[0] != X.shape[1]:
        raise ValueError(f"X must be a square matrix; got shape {X.shape}")
    G, P = np.random.default_rng(seed).standard_normal((2, *X.shape))
    # Random rows of unit length have their eigenvalues in the unit disc, so W is regular and ρ(W⁻¹A) is about 0.6.
    W = 2 * np.eye(len(X)) + G / np.linalg.norm(G, axis=1, keepdims=True)
    A = W @ (0.6 * P / np.linalg.norm(P, axis=1, keepdims=True))
    return A, W - A @ X, -W @ X
