"""Random mechanical structures, and their exact roots and motion.

The truth comes from a reduced system, with the constraints and the massless nodes eliminated by hand, in mpmath.
"""

from collections.abc import Callable
from typing import NamedTuple

import mpmath
import numpy as np

DIGITS = 90
_NUDGE = mpmath.mpf(10) ** -70  # on the first-order matrix, which splits a defective root
_ZERO = 1e-30  # and a double zero root by less than this


class Structure(NamedTuple):
    """M x'' + D x' + K x = 0. Its motions are x = T q, where q obeys the projection of the equation on T."""

    M: np.ndarray
    D: np.ndarray
    K: np.ndarray
    T: np.ndarray | None = None  # of mpmath's numbers, with a row for each unknown that is not a multiplier
    condition: float = 1  # of its roots, roughly, under changes in the last digits of its entries

    @property
    def coefficients(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.M, self.D, self.K


def tridiagonal(n: int, middle: float = 2, side: float = -1) -> np.ndarray:
    return middle * np.eye(n) + side * (np.eye(n, k=1) + np.eye(n, k=-1))


def assembled(element: np.ndarray, count: int) -> np.ndarray:
    """That many equal elements in a row, each sharing half of its unknowns with the next."""
    step = len(element) // 2
    total = np.zeros((step * (count + 1),) * 2)
    for first in range(0, step * count, step):
        total[first : first + 2 * step, first : first + 2 * step] += element
    return total


def beam(count: int, h: float = 0.1, EI: float = 175, density: float = 0.785) -> tuple[np.ndarray, np.ndarray]:
    """The consistent mass and the stiffness of a free Euler-Bernoulli beam, with a deflection and a slope a node."""
    mass = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
    stiffness = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    lengths = np.outer([1, h, 1, h], [1, h, 1, h])
    return assembled(density * h / 420 * mass * lengths, count), assembled(EI / h**3 * stiffness * lengths, count)


def bar(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The consistent mass and the stiffness of a free bar of unit length."""
    mass = np.array([[2, 1], [1, 2]]) / (6 * count)
    stiffness = np.array([[1.0, -1], [-1, 1]]) * count
    return assembled(mass, count), assembled(stiffness, count)


def with_multipliers(M: np.ndarray, D: np.ndarray, K: np.ndarray, G: np.ndarray) -> tuple[np.ndarray, ...]:
    """The system that is held to G x = 0."""
    count = len(G)
    return np.pad(M, (0, count)), np.pad(D, (0, count)), np.block([[K, G.T], [G, np.zeros((count, count))]])


def exact(M: np.ndarray) -> np.ndarray:
    return np.vectorize(mpmath.mpf, otypes=[object])(np.asarray(M, float))


def _solve(M: np.ndarray, R: np.ndarray) -> np.ndarray:
    return np.array((mpmath.matrix(M.tolist()) ** -1).tolist()) @ R


class Truth:
    """The modes of a structure's reduced equation."""

    @mpmath.workdps(DIGITS)
    def __init__(self, structure: Structure) -> None:
        self.T = exact(np.eye(len(structure.M))) if structure.T is None else structure.T
        size, n = self.T.shape
        self.M, self.D, K = (self.T.T @ exact(N[:size, :size]) for N in structure.coefficients)
        self.inverse_mass = _solve(self.M @ self.T, exact(np.eye(n)))
        Z = np.r_[exact(np.eye(n, 2 * n, k=n)), -self.inverse_mass @ np.c_[K @ self.T, self.D @ self.T]]
        Z += exact(np.random.default_rng(0).standard_normal(Z.shape)) * _NUDGE
        values, vectors = mpmath.eig(mpmath.matrix(Z.tolist()))
        self.values = np.array(values)
        self.shapes = self.T @ np.array(vectors.tolist())[:n]
        self.duals = np.array((vectors**-1).tolist())
        roots = self.values.astype(complex)
        self.roots = np.where(np.abs(roots) < _ZERO, 0, roots)  # the finite ones

    @mpmath.workdps(DIGITS)
    def motion(self, x0: np.ndarray, v0: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, float]:
        """A row for each time, without the multipliers; and the largest |t x'| that the modes could add up to."""
        x0, v0 = exact(x0[: len(self.T)]), exact(v0[: len(self.T)])
        # From the projection of the equation's Laplace transform, which holds if the start breaks a constraint too.
        q0 = self.inverse_mass @ self.M @ x0
        rate = self.inverse_mass @ (self.M @ v0 + self.D @ (x0 - self.T @ q0))
        growth = np.vectorize(mpmath.exp)(np.outer(exact(times), self.values))
        weights = growth * (self.duals @ np.r_[q0, rate])
        turns = np.abs(np.outer(times, self.roots) * weights.astype(complex))
        sweep = turns @ np.abs(self.shapes.astype(complex)).T
        return (weights @ self.shapes.T).astype(complex).real, float(sweep.max())


def _network(rng: np.random.Generator, n: int, *, is_free: bool = False) -> np.ndarray:
    """Springs or dampers along a chain, with a few across it. They are multiples of 1/8, so sums do not round."""
    links = np.diag(rng.integers(4, 40, n - 1), 1) + np.triu(
        rng.integers(4, 40, (n, n)) * (rng.random((n, n)) < 0.2), 2
    )
    links = (links + links.T) / 8
    ground = np.zeros(n) if is_free else np.r_[1.5, rng.integers(0, 16, n - 1) / 8]
    return np.diag(links.sum(axis=1) + ground) - links


def _plain(rng: np.random.Generator, n: int) -> Structure:
    M = np.diag(rng.integers(4, 24, n) / 8) + rng.integers(2) * tridiagonal(n, 0.25, 0.125)
    damping = 2.0 ** rng.integers(-7, 6) * (rng.random() < 0.85)
    return Structure(M, damping * _network(rng, n), 2.0 ** rng.integers(-3, 8) * _network(rng, n))


def _link(rng: np.random.Generator, n: int) -> np.ndarray:
    """The matrix of a unit spring between two masses."""
    ends = np.zeros(n)
    ends[rng.choice(n, 2, replace=False)] = 1, -1
    return np.outer(ends, ends)


def _constrained(rng: np.random.Generator, n: int) -> Structure:
    count = int(rng.integers(1, n))
    ties = rng.integers(-8, 9, (count, n - count)) / 8 * (rng.random((count, n - count)) < rng.choice([0, 0.4, 1]))
    order = rng.permutation(n)
    G = np.c_[np.eye(count), ties][:, order] * 10.0 ** rng.integers(0, 7)
    T = np.r_[-ties, np.eye(n - count)][order]
    M, D, K = with_multipliers(*_plain(rng, n).coefficients, G)
    return Structure(M, D, K, exact(T))


def _massless(rng: np.random.Generator, n: int) -> Structure:
    """The last nodes have neither mass nor damping."""
    kept = int(rng.integers(1, n))
    M, D, K = _plain(rng, n).coefficients
    M, D = (np.pad(N[:kept, :kept], (0, n - kept)) for N in (M, D))
    followers = -_solve(exact(K[kept:, kept:]), exact(K[kept:, :kept]))
    return Structure(M, D, K, np.r_[exact(np.eye(kept)), followers])


def _penalised(rng: np.random.Generator, n: int) -> Structure:
    M, D, K = _plain(rng, n).coefficients
    return Structure(M, D, K + np.diag(10 ** rng.uniform(6, 20, n) * (rng.random(n) < 0.4)))


def _linked(rng: np.random.Generator, n: int) -> Structure:
    """A penalty spring or a strong damper between two masses."""
    M, D, K = _plain(rng, n).coefficients
    strength = 10 ** rng.uniform(4, 11)
    if rng.random() < 0.5:
        return Structure(M, D + strength * _link(rng, n), K, condition=strength)
    return Structure(M, D, K + strength * _link(rng, n), condition=strength)


def _strongly_damped(rng: np.random.Generator, n: int) -> Structure:
    M, D, K = _plain(rng, n).coefficients
    dampers = np.zeros(n)
    dampers[rng.integers(n, size=2)] = 10 ** rng.uniform(4, 20, 2)
    return Structure(M, D + np.diag(dampers), K)


def _free(rng: np.random.Generator, n: int) -> Structure:
    M = _plain(rng, n).M
    K = 2.0 ** rng.integers(-3, 20) * _network(rng, n, is_free=True)
    return Structure(M, rng.choice([0, 0.25, 16]) * M + rng.choice([0, 2.0**-8, 1]) * K, K, condition=K.max())


def _beam(rng: np.random.Generator, n: int) -> Structure:
    M, K = beam(max(1, n // 2 - 1), h=10 ** rng.uniform(-2, 0))
    K[[0, 1], [0, 1]] += 10 ** rng.uniform(10, 20)
    return Structure(M, rng.choice([0, 1]) * M + rng.choice([0, 1e-4]) * K, K)


def _mixed(rng: np.random.Generator, matrices: list[np.ndarray]) -> Structure:
    """In another basis, which small whole numbers keep exact."""
    n = len(matrices[0])
    P = (np.eye(n) + np.triu(rng.integers(-1, 2, (n, n)), 1)) @ (np.eye(n) + np.diag(rng.integers(-1, 2, n - 1), -1))
    M, D, K = (P.T @ N @ P for N in matrices)
    return Structure(M, D, K)


def _critical(rng: np.random.Generator, n: int) -> Structure:
    """Some modes are critically damped, or nearly so."""
    rates = rng.choice(np.arange(1, 25), n, replace=False) / 4
    ratios = rng.choice([1, 1, 1 + 2.0**-30, 1 - 2.0**-20, 0.25, 2], n)
    structure = _mixed(rng, [np.eye(n), np.diag(2 * ratios * rates), np.diag(rates**2)])
    return structure._replace(condition=2.0**26)  # a double root keeps half of its digits


def _gyroscopic(rng: np.random.Generator, n: int) -> Structure:
    M, D, K = _plain(rng, n).coefficients
    spin, follower = rng.standard_normal((2, n, n))
    return Structure(M, D + spin - spin.T, K + K[0, 0] / 64 * follower)


KINDS: dict[str, Callable[[np.random.Generator, int], Structure]] = {
    "plain structure": _plain,
    "multipliers": _constrained,
    "massless nodes": _massless,
    "penalty springs": _penalised,
    "stiff link": _linked,
    "strong dampers": _strongly_damped,
    "rigid body": _free,
    "penalised beam": _beam,
    "critical damping": _critical,
    "gyroscopic": _gyroscopic,
}


class Units(NamedTuple):
    """Powers of two, by which the equations, the unknowns and the roots are multiplied."""

    rows: np.ndarray
    columns: np.ndarray
    rate: float

    def of(self, structure: Structure) -> list[np.ndarray]:
        factors = self.rows[:, None] / self.columns
        return [factors * N / self.rate**power for N, power in zip(structure.coefficients, (2, 1, 0), strict=True)]


class Posing(NamedTuple):
    name: str
    units: Units
    dtype: str

    def of(self, structure: Structure) -> list[np.ndarray]:
        return [N.astype(self.dtype) for N in self.units.of(structure)]


POSINGS = 4


def posings(rng: np.random.Generator, structure: Structure) -> list[Posing]:
    """Four ways to put one structure, none of which rounds it."""
    n = len(structure.M)
    own = Units(np.ones(n), np.ones(n), 1.0)
    rows, columns, others = 2.0 ** rng.integers(-40, 41, (3, n))
    rate = 2.0 ** rng.integers(-30, 31)
    fits_single = all(np.array_equal(N, N.astype("float32").astype(float)) for N in structure.coefficients)
    return [
        Posing("own units", own, "float64"),
        Posing("symmetric units", Units(1 / others, others, 1 / rate), "float64"),
        Posing("wild units", Units(rows, columns, rate), "float64"),
        Posing("own units", own, "float32") if fits_single else Posing("wild rows", own._replace(rows=rows), "float64"),
    ]


@mpmath.workdps(DIGITS)
def draw(rng: np.random.Generator, seed: int) -> tuple[str, Structure]:
    kind = list(KINDS)[seed % len(KINDS)]
    return kind, KINDS[kind](rng, int(rng.integers(2, 6)))
