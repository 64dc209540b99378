"""Seeded random equations whose right outcome is known by construction. None of it uses the solver."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

DTYPES = ("float64", "complex128", "float32", "complex64")
SOLVABLE = ("dense", "nonnormal", "low rank", "zero columns", "singular B", "no dual", "hermitian")
UNSOLVABLE = ("tied moduli", "dependent eigenvectors")


# The Kronecker form of Newton's step has order n², which is too slow beyond this n.
_KRONECKER_ORDER = 33
# 2⁴⁰ terms of a Stein series pass any gap that is planted, the narrowest being 1e-7.
_DOUBLINGS = 40


class Case(NamedTuple):
    kind: str
    coefficients: tuple[np.ndarray, np.ndarray, np.ndarray]
    solvent: np.ndarray | None  # of the coefficients as rounded, in natural units; None if there is no minimal one
    units: np.ndarray  # the caller's X is the solvent times these, entry by entry
    natural: tuple[np.ndarray, np.ndarray, np.ndarray]  # the coefficients in natural units

    def error(self, X: np.ndarray) -> float:
        """The relative error in natural units, where small entries cannot hide behind large ones."""
        return float(np.linalg.norm(X / self.units - self.solvent) / np.linalg.norm(self.solvent))

    def callers_error(self, X: np.ndarray) -> float:
        """The relative error in the caller's units, of which the library's promise speaks."""
        expected = self.solvent * self.units
        return float(np.linalg.norm(X - expected) / np.linalg.norm(expected))


def case(seed: int, kind: str, n: int, dtype: str) -> Case:
    """One equation of order n ≥ 2. Half of them are posed in wild units."""
    rng = np.random.default_rng(seed)
    while True:
        draw = _Draw(rng, n, np.dtype(dtype))
        *coefficients, X = draw.unsolvable(kind) if kind in UNSOLVABLE else draw.solvable(kind)
        coefficients = [M.astype(dtype) for M in coefficients]
        if X is None or (X := polished(*coefficients, X)) is not None:
            break

    # Powers of two change the units without rounding: up to 1e18 in rows, 1e10 in unknowns and 1e±7 in roots.
    reach = np.array([30, 17, 23, 300] if draw.double else [10, 7, 8, 20]) * rng.integers(2)
    rows, columns = (2.0 ** rng.integers(-k, k + 1, n) for k in reach[:2])
    roots, overall = (2.0 ** rng.integers(-k, k + 1) for k in reach[2:])
    rows = overall * (columns if kind == "hermitian" else rows)[:, None]
    A, B, C = ((rows * M * columns * roots**p).astype(dtype) for M, p in zip(coefficients, (-1, 0, 1), strict=True))
    return Case(kind, (A, B, C), X, roots * columns / columns[:, None], tuple(coefficients))


class _Draw:
    def __init__(self, rng: np.random.Generator, n: int, dtype: np.dtype) -> None:
        self.rng, self.n, self.complex = rng, n, dtype.kind == "c"
        self.double = np.finfo(dtype).eps < 1e-10
        self.ratio = 1 - 10 ** rng.uniform(-7 if self.double else -2.5, -0.05)  # |z_n| / |z_n+1|

    def gaussian(self) -> np.ndarray:
        real, imaginary = self.rng.standard_normal((2, self.n, self.n))
        return real + 1j * imaginary if self.complex else real

    def mixer(self, condition: float = 10) -> np.ndarray:
        U, V = (np.linalg.qr(self.gaussian())[0] for _ in range(2))
        return U * np.geomspace(1, 1 / condition, self.n) @ V

    def contraction(self, kind: str) -> np.ndarray:
        """A matrix of spectral radius √ratio."""
        M, kept = self.gaussian(), self.rng.permutation(self.n) < self.rng.integers(1, self.n)
        if kind == "nonnormal":
            S = self.mixer(10 ** self.rng.uniform(1, 3 if self.double else 1.5))
            M = S @ M @ np.linalg.inv(S)
        elif kind == "low rank":
            M = M * kept @ self.gaussian()
        elif kind == "zero columns":
            M = M * kept
        return M * self.ratio**0.5 / _radius(M)

    def solvable(self, kind: str) -> tuple[np.ndarray, ...]:
        """The factors W (I − z P)(z I − X), whose roots are the eigenvalues of X and the reciprocals of P's."""
        identity, W = np.eye(self.n), self.mixer()
        if kind == "hermitian":
            # Alternately an overdamped system and C = Aᴴ, both from (I − z P) S (z I − X) with S definite.
            S, X = W @ W.conj().T, self.contraction(kind)
            P = X.conj().T
            if self.rng.integers(2):
                small, large = -(self.ratio**0.5) * self.rng.uniform(0.05, 1, (2, self.n))
                small[0] = large[1] = -(self.ratio**0.5)
                X, P = np.linalg.solve(W.conj().T, small[:, None] * W.conj().T), W * large @ np.linalg.inv(W)
            return -P @ S, S + P @ S @ X, -S @ X, X
        X, P = self.contraction(kind), self.contraction(kind)
        if kind == "singular B":
            # With x̂ and ŷ orthonormal, X x̂ = ŷ and P ŷ = −x̂ make (I + P X) x̂ = 0.
            Q, X, P = np.linalg.qr(self.gaussian())[0], np.tril(X), np.triu(P)
            X[:, 0], P[:, 1] = identity[1], -identity[0]
            X, P = (M - np.diag(M.diagonal() * (1 - self.ratio**0.5 / max(_radius(M), 1))) for M in (X, P))
            X, P = Q @ X @ Q.conj().T, Q @ P @ Q.conj().T
        if kind == "no dual":
            # Two of the large roots share an eigenvector: (λ I − X) x is then an eigenvector of P for both.
            large, S = self.ratio**0.5 * np.r_[1, -self.rng.uniform(0.2, 0.9, self.n - 1)], self.mixer()
            S[:, :2] = np.stack([(identity / z - X) @ S[:, 0] for z in large[:2]], axis=1)
            P = S * large @ np.linalg.inv(S)
        return -W @ P, W + W @ P @ X, -W @ X, X

    def unsolvable(self, kind: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, None]:
        """Scalar equations with chosen roots, half of the time mixed by two dense matrices."""
        small, large = self.rng.choice([-1, 1], (2, self.n)) * self.rng.uniform(0.1, 0.9, (2, self.n))
        small, large = small.astype(complex), 1 / large.astype(complex)
        if kind == "tied moduli":
            small[0] = np.exp(1j * self.rng.uniform(0.1, 3))
            large[0] = np.exp(-1j * self.rng.uniform(0.1, 3)) if self.complex else small[0].conjugate()
        else:
            large[0], small[1] = small[1], large[0]
        L, R = (self.mixer(), self.mixer()) if self.rng.integers(2) else (np.eye(self.n),) * 2
        A, B, C = (L * (d if self.complex else d.real) @ R for d in (np.ones(self.n), -small - large, small * large))
        return A, B, C, None


def _radius(M: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(M)).max())


def polished(A: np.ndarray, B: np.ndarray, C: np.ndarray, X: np.ndarray) -> np.ndarray | None:
    """The solvent of the rounded coefficients, by Newton's method with long-double residuals.

    It is None if rounding has moved the solvent far, or closed the gap.
    """
    eps = np.finfo(A.dtype).eps
    planted = X
    A, B, C = (M.astype(X.dtype) for M in (A, B, C))
    correction = _by_kronecker(A, B, X) if len(X) <= _KRONECKER_ORDER else _by_doubling(A, B, X)
    X = X.astype(np.result_type(X.dtype, np.longdouble))
    for _ in range(6):
        step = correction(((A @ X + B) @ X + C).astype(A.dtype))
        X = X - step
        if not np.linalg.norm(X - planted) < eps**0.25 * np.linalg.norm(planted):
            return None
    X = X.astype(A.dtype)
    gap = 1 - _radius(X) * _radius(np.linalg.solve(A @ X + B, A))
    return X if gap > 3000 * eps and np.linalg.norm(step) < 1e-10 * np.linalg.norm(X) else None


def _by_kronecker(A: np.ndarray, B: np.ndarray, X: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The map from R to the H with (A X + B) H + A H X = R."""
    jacobian = scipy.linalg.lu_factor(np.kron(A @ X + B, np.eye(len(X))) + np.kron(A, X.T))
    return lambda R: scipy.linalg.lu_solve(jacobian, R.ravel()).reshape(X.shape)


def _by_doubling(A: np.ndarray, B: np.ndarray, X: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The same map, as the sum of Pᵏ W⁻¹ R Xᵏ with W = A X + B and P = −W⁻¹ A. It needs both radii below one."""
    W = scipy.linalg.lu_factor(A @ X + B)

    def correction(R: np.ndarray) -> np.ndarray:
        H = scipy.linalg.lu_solve(W, R)
        left = -scipy.linalg.lu_solve(W, A)
        right = X
        # Where rounding has closed the gap the powers overflow, and the caller draws again.
        with np.errstate(all="ignore"):
            for _ in range(_DOUBLINGS):
                H = H + left @ H @ right
                left = left @ left
                right = right @ right
                if np.linalg.norm(left) * np.linalg.norm(right) < np.finfo(H.dtype).eps:
                    break
        return H

    return correction
