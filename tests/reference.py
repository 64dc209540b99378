"""Problems and expected values that owe nothing to the solver."""

from typing import Any

import numpy as np
import scipy.linalg

from qme_xp import examples

from .solvent.fields import by_mpmath as by_mpmath

EPS = np.finfo(float).eps


def error(X, expected):
    return np.linalg.norm(X - expected) / np.linalg.norm(expected)


def radius(M):
    return np.abs(np.linalg.eigvals(M)).max()


def stack(problems):
    return [np.stack(matrices) for matrices in zip(*problems, strict=True)]


def planted(n=4, seed=0, dtype=float):
    """(A, B, C) with no structure, and their minimal solvent, from the factors W (I − z P)(z I − X)."""
    draws = np.random.default_rng(seed).standard_normal((2, 3, n, n))
    X, P, W = draws[0] + 1j * draws[1] if np.dtype(dtype).kind == "c" else draws[0]
    X, P, W = 0.8 * X / radius(X), 0.7 * P / radius(P), np.eye(n) + 0.5 * W / np.linalg.norm(W, 2)
    return [M.astype(dtype) for M in (-W @ P, W + W @ P @ X, -W @ X)], X


def m_matrix_problem(n=4, seed=0, margin=0.3):
    """A random nonsymmetric (I, B, C) within the paper's hypotheses. The rows of B − C − I sum to `margin`."""
    rng, identity = np.random.default_rng(seed), np.eye(n)
    N, Q = rng.random((2, n, n)) * (1 - identity)
    C = rng.uniform(0.5, 0.9) * (identity - 0.02 * Q / n)
    return identity, identity + C + np.diag(N.sum(axis=1) + margin) - N - (Q - np.diag(Q.sum(axis=1))), C


def derivative(problem, X, changes):
    """dX from the Kronecker form of the linearised equation."""
    (A, B, _), (dA, dB, dC), n = problem, changes, len(X)
    jacobian = np.kron(A @ X + B, np.eye(n)) + np.kron(A, X.T)
    return -np.linalg.solve(jacobian, ((dA @ X + dB) @ X + dC).ravel()).reshape(n, n)


def nres(A: Any, B: Any, C: Any, X: Any) -> float:
    """The paper's normalised residual, computed apart from the library."""
    a, b, c, x, r = (np.abs(M).sum(axis=-1).max(axis=-1) for M in (A, B, C, X, (A @ X + B) @ X + C))
    return float(np.max(r / (x * (a * x + b) + c)))


def companion(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    identity, zero = np.eye(len(B)), np.zeros_like(B)
    return np.block([[zero, identity], [-C, -B]]), np.block([[identity, zero], [zero, A]])


def qz(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
    """The minimal solvent from the ordered generalised Schur form of the companion pencil."""
    if B.ndim > 2:
        return np.stack([qz(*member) for member in zip(A, B, C, strict=True)])
    n, size = len(B), max(np.abs(M).max() for M in (A, B, C))

    def smallest(alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
        return np.argsort(np.argsort(np.arctan2(np.abs(alpha), np.abs(beta)))) < n

    Z = scipy.linalg.ordqz(*companion(A / size, B / size, C / size), sort=smallest)[-1]
    return np.linalg.solve(Z[:n, :n].T, Z[n:, :n].T).T


def dense(n: int, seed: int = 0) -> tuple[np.ndarray, ...]:
    """Dense A, B and C with no structure, around a random solvent of spectral radius about 0.9."""
    return examples.planted(0.9 / n**0.5 * np.random.default_rng(seed + 10**6).standard_normal((n, n)), seed=seed)


def heavy_queue(n: int, load: float = 0.999) -> tuple[np.ndarray, ...]:
    """up, local and down of a dense queue: rows of `down` sum to 1 and of `up` to the load."""
    up, local, down = np.random.default_rng(0).random((3, n, n))
    up, local, down = load * up / up.sum(axis=1, keepdims=True), local / n, down / down.sum(axis=1, keepdims=True)
    return up, local - np.diag((up + local + down).sum(axis=1)), down


def gaussian(n: int, spectral_radius: float, rng: np.random.Generator) -> np.ndarray:
    """With that spectral radius; or for a large n, within about a percent below it."""
    M = rng.standard_normal((n, n))
    return M * spectral_radius / (radius(M) if n <= 1000 else 1.02 * n**0.5)


def factored(W: np.ndarray, P: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, ...]:
    """The coefficients of W (I − z P)(z I − X)."""
    A = -W @ P
    return A, W - A @ X, -W @ X


def large_problem(kind: str, n: int) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """A "dense", "narrow" or "Hermitian" one, and its minimal solvent."""
    rng = np.random.default_rng(10**6)
    if kind == "dense":
        X = 0.9 / n**0.5 * rng.standard_normal((n, n))
        return examples.planted(X), X
    if kind == "narrow":
        X = gaussian(n, 0.95, rng)
        return factored(2 * np.eye(n) + gaussian(n, 1, rng), gaussian(n, 0.95, rng), X), X
    # Three coefficients that commute, after a congruence.
    S = np.eye(n) + gaussian(n, 0.3, rng)
    a, x, outer = rng.uniform([0.5, -0.7, -4], [1.5, -0.1, -1.5], (n, 3)).T
    coefficients = (S.T * d @ S for d in (a, -a * (x + outer), a * x * outer))
    return tuple((M + M.T) / 2 for M in coefficients), np.linalg.solve(S, x[:, None] * S)
