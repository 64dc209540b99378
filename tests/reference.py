"""Problems and expected values that owe nothing to the solver."""

import numpy as np

from bench.fields import by_mpmath as by_mpmath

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
