"""Seeded problems from the fields that use the equation, with answers in closed form or from mpmath."""

import mpmath
import numpy as np
import scipy.linalg

from .planted import Case

ENERGIES = (0, 1, -1, 0.37, 2**0.5, 2, 0.5)


def by_mpmath(A, B, C, digits: int = 80) -> np.ndarray:
    """The minimal solvent of the stored numbers, by textbook cyclic reduction."""
    with mpmath.workdps(digits):
        A, B, C = (mpmath.matrix(np.asarray(M).tolist()) for M in (A, B, C))
        H, first = B, C
        for _ in range(4 * digits):
            if mpmath.mnorm(A, 1) * mpmath.mnorm(C, 1) < mpmath.mpf(10) ** (10 - digits) * mpmath.mnorm(B, 1) ** 2:
                break
            WA, WC = (inverse := B**-1) * A, inverse * C
            A, B, C, H = -A * WA, B - A * WC - C * WA, -C * WC, H - A * WC
        else:
            raise ArithmeticError("the roots have no gap")
        X = np.array((-(H**-1) * first).tolist(), complex)
    return X if X.imag.any() else X.real


def lead(H0: np.ndarray, H1: np.ndarray, z: complex) -> tuple[np.ndarray, ...]:
    return H1 + 0j, H0 - z * np.eye(len(H0)), H1.conj().T + 0j


def strip(width: int, z: complex) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """A square-lattice strip, and its transfer matrix from the transverse modes."""
    k = np.arange(1, width + 1)
    modes, d = (
        np.sqrt(2 / (width + 1)) * np.sin(np.outer(k, k) * np.pi / (width + 1)),
        z + 2 * np.cos(k * np.pi / (width + 1)),
    )
    H0 = -np.eye(width, k=1) - np.eye(width, k=-1)
    return lead(H0, -np.eye(width), z), modes * (np.sqrt(d - 2) * np.sqrt(d + 2) - d) / 2 @ modes


def flat_band(copies: int, z: complex) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    H = np.kron(np.eye(copies), [[-1.0, 1], [-1, 1]])
    return lead(0 * H, H, z), H.T / z


def kitaev(potential: float, pairing: float, z: complex) -> tuple[np.ndarray, ...]:
    return lead(np.diag([-potential, potential]), np.array([[-1, pairing], [-pairing, 1]]), z)


def zigzag(n: int) -> tuple[np.ndarray, np.ndarray]:
    """H0 and H1 of a graphene ribbon with n atoms in a layer."""
    H1 = np.zeros((n, n))
    for atom in range(0, n, 2):
        H1[(atom, atom + 1) if atom % 4 else (atom + 1, atom)] = -1
    return -np.eye(n, k=1) - np.eye(n, k=-1), H1


def exact(rng: np.random.Generator, n: int, kind: str, bits: int) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """(I − z P)(z I − X) in short binary fractions, with X and P triangular in integer bases: nothing is rounded."""

    def mixed(diagonal: np.ndarray, size: float) -> np.ndarray:
        M = np.diag(diagonal) + size * np.triu(rng.integers(-1, 2, (n, n)), 1)
        for i, j in (rng.choice(n, 2, replace=False) for _ in range(rng.integers(n + 1))):
            M[i] += M[j]
            M[:, j] -= M[:, i]
        return M

    diagonal = {
        "nilpotent": np.zeros(n),
        "defective": np.full(n, rng.choice([-0.75, 0.5])),
        "far from normal": rng.integers(-7, 8, n) / 8,
        "unit roots": np.where(rng.permutation(n) < rng.integers(1, 4), 1, rng.integers(-7, 8, n) / 8),
    }[kind]
    size = 1 if kind == "unit roots" else 2.0 ** rng.integers(bits)
    X, P = mixed(diagonal, size), mixed(rng.integers(-3, 4, n) / 4, rng.choice([0, 1, size**0.5 // 1]))
    return (-P, np.eye(n) + P @ X, -X), X


def stiff_queue(rng: np.random.Generator, n: int, decades: float) -> tuple[np.ndarray, ...]:
    speeds = 10 ** rng.uniform(0, decades, (n, 1))
    down, local, up = (speeds * M / M.sum(axis=1, keepdims=True) for M in rng.random((3, n, n)) ** 4)
    up, local = up * rng.choice([0.5, 0.9, 0.99, 1.1]), local * 10 ** rng.uniform(-decades / 2, 1)
    return up, local - np.diag((down + local + up).sum(axis=1)), down


EXACT = ("nilpotent", "defective", "far from normal", "unit roots")
LEADS = ("strip", "flat band", "ribbon", "topological wire")
KINDS = (*LEADS, *EXACT, "stiff queue")


def case(seed: int, kind: str, n: int, dtype: str) -> Case:
    """Leads need a complex dtype. The kinds that rest on mpmath have an order of their own."""
    rng, double = np.random.default_rng(seed), np.finfo(dtype).eps < 1e-10
    energy = rng.choice(ENERGIES) if rng.integers(2) else rng.uniform(-4, 4)
    z = complex(
        np.dtype(np.result_type(dtype, np.complex64)).type(energy + 1j * 10 ** rng.uniform(-12 if double else -5, -2))
    )
    X = None
    if kind == "strip":
        problem, X = strip(n, z)
    elif kind == "flat band":
        problem, X = flat_band((n + 1) // 2, z.imag ** (2 / 3) * rng.choice([1, 1j]).astype(dtype).item())
        X = problem[2].astype(dtype) / -complex(problem[1].astype(dtype)[0, 0])
    elif kind == "ribbon":
        problem = lead(*zigzag(4), z)
    elif kind == "topological wire":
        problem = kitaev(rng.uniform(0, 3), rng.uniform(0.1, 1), 1j * z.imag ** (2 / 3) if rng.integers(2) else z)
    elif kind == "stiff queue":
        problem = stiff_queue(rng, 3, 8 if double else 3)
    else:
        problem, X = exact(rng, n, kind, 16 if double else 4)
        while not X.any() or any((M.astype(dtype) != M).any() for M in problem):
            problem, X = exact(rng, n, kind, 16 if double else 4)
    A, B, C = (M.astype(dtype) for M in problem)
    return Case(kind, (A, B, C), by_mpmath(A, B, C) if X is None else X, np.ones(1), (A, B, C))


def wire(side: int, z: complex) -> tuple[np.ndarray, ...]:
    """A cubic-lattice wire with a square cross-section."""
    row = -scipy.linalg.toeplitz((np.arange(side) == 1).astype(float))
    return lead(np.kron(row, np.eye(side)) + np.kron(np.eye(side), row), -np.eye(side**2), z)


def teletraffic() -> tuple[np.ndarray, ...]:
    """down, local and up of the queue of Daigle and Lucantoni."""
    j, a, r, beta = np.arange(24), 18.244, 1 / 300, 64
    down, up = np.diag(192 * (1 - j / 24)), 192 * 0.28 * np.eye(24)
    local = np.diag((a * r * (beta - j) / beta)[:-1], 1) + np.diag(j[1:] * r, -1)
    return down, local - np.diag((down + local + up).sum(axis=1)), up
