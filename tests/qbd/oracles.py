"""Seeded queues, and their laws from closed forms or from textbook formulas in mpmath's arithmetic."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import mpmath
import numpy as np

DIGITS = 90  # the textbook formulas cancel as many digits as the rates span, twice over


class Rates(NamedTuple):
    """Of one level. `moves` has zeros on its diagonal, and `back` leads down to it from the level above."""

    moves: np.ndarray
    up: np.ndarray
    back: np.ndarray


class Queue(NamedTuple):
    repeating: Rates
    boundary: list[Rates]

    def rounded(self, dtype: str) -> "Queue":
        repeating, *boundary = (Rates(*(M.astype(dtype) for M in level)) for level in (self.repeating, *self.boundary))
        return Queue(repeating, boundary)

    def blocks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """down, local and up."""
        level = self.repeating
        return level.back, local_block(level, level.back), level.up

    def boundary_blocks(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        falls = [0 * self.boundary[0].moves, *(level.back for level in self.boundary[:-1])]
        return [(local_block(k, down), k.up, k.back) for k, down in zip(self.boundary, falls, strict=True)]


def local_block(level: Rates, down: np.ndarray) -> np.ndarray:
    return level.moves - np.diag(level.moves.sum(axis=1) + level.up.sum(axis=1) + down.sum(axis=1))


def with_plain_boundary(moves: np.ndarray, up: np.ndarray, down: np.ndarray) -> Queue:
    """Level 0 is like the rest, but has no move down."""
    level = Rates(moves, up, down)
    return Queue(level, [level])


# The textbook, on arrays of mpmath's numbers. Call these within `mpmath.workdps(DIGITS)`.


def exact(level: Rates) -> Rates:
    return Rates(*(M if M.dtype == object else np.frompyfunc(mpmath.mpf, 1, 1)(M.astype(float)) for M in level))


def inverse(M: np.ndarray) -> np.ndarray:
    """By Gauss and Jordan. An M-matrix needs no pivoting."""
    n = len(M)
    table = np.concatenate([M, np.eye(n, dtype=int).astype(object)], axis=1)
    for k in range(n):
        row = table[k] / table[k, k]
        table = table - np.outer(table[:, k], row)
        table[k] = row
    return table[:, n:]


def null_row(generator: np.ndarray) -> np.ndarray:
    """The stationary vector of a generator that has one closed class."""
    scale = max(1, np.abs(generator).max())
    system = mpmath.matrix((generator / scale + 1).T.tolist())
    return np.array(list(mpmath.lu_solve(system, mpmath.ones(len(generator), 1))), dtype=object)


class Matrices(NamedTuple):
    G: np.ndarray
    R: np.ndarray
    U: np.ndarray


def matrices(level: Rates) -> Matrices:
    """By cyclic reduction, for a chain that has a drift."""
    A = level.up
    B = H = local = local_block(level, level.back)
    C = level.back
    for _ in range(DIGITS * 4):
        W = inverse(-B)
        rises = W @ A
        falls = W @ C
        if min(rises.max(), falls.max()) < mpmath.mpf(10) ** -DIGITS:
            break
        from_above = A @ falls
        H = H + from_above
        B = B + from_above + C @ rises
        A = A @ rises
        C = C @ falls
    else:
        raise ArithmeticError("the chain has no drift")
    times = inverse(-H)
    G = times @ level.back
    return Matrices(G, level.up @ times, local + level.up @ G)


class Flows(NamedTuple):
    rise: float
    fall: float


def flows(level: Rates) -> Flows:
    phases = null_row(local_block(level, level.back) + level.up + level.back)
    return Flows(phases @ level.up.sum(axis=1), phases @ level.back.sum(axis=1))


class Law(NamedTuple):
    """The vectors of the lowest levels, R, and (I − R)⁻¹."""

    levels: list[np.ndarray]
    R: np.ndarray
    sums: np.ndarray

    def level(self, k: int) -> np.ndarray:
        if k < len(self.levels):
            return self.levels[k]
        return self.levels[-1] @ np.linalg.matrix_power(self.R, k - len(self.levels) + 1)

    def tail(self, k: int) -> float:
        beyond = self.level(max(k, len(self.levels) - 1)) @ self.sums
        return beyond.sum() + sum(vector.sum() for vector in self.levels[k:-1])

    def moment(self, p: int) -> float:
        """For p up to 2, from Σ j Rʲ = R S² and Σ j² Rʲ = R (I + R) S³."""
        depth = len(self.levels) - 1
        zeroth = self.levels[-1] @ self.sums
        first = zeroth @ self.R @ self.sums
        second = (first + first @ self.R) @ self.sums
        beyond = [zeroth, depth * zeroth + first, depth**2 * zeroth + 2 * depth * first + second][p]
        return beyond.sum() + sum(k**p * vector.sum() for k, vector in enumerate(self.levels[:-1]))

    def normalised(self) -> "Law":
        total = self.moment(0)
        return self._replace(levels=[vector / total for vector in self.levels])


def textbook_law(queue: Queue) -> Law:
    repeating = exact(queue.repeating)
    boundary = [exact(level) for level in queue.boundary]
    _, R, _ = matrices(repeating)
    censored = local_block(repeating, boundary[-1].back) + R @ repeating.back
    ratios = []
    for local, up, back in reversed(Queue(repeating, boundary).boundary_blocks()):
        ratios.append(up @ inverse(-censored))
        censored = local + ratios[-1] @ back
    levels = [null_row(censored)]
    for ratio in reversed(ratios):
        levels.append(levels[-1] @ ratio)
    return Law(levels, R, inverse(np.eye(len(R), dtype=int) - R)).normalised()


def erlang_law(queue: Queue) -> Law:
    """The closed form for rates up and down that are the same in every phase."""
    repeating = exact(queue.repeating)
    levels = [null_row(local_block(repeating, repeating.back) + repeating.up + repeating.back)]
    for level in queue.boundary:
        levels.append(levels[-1] * (mpmath.mpf(float(level.up[0, 0])) / float(level.back[0, 0])))
    load = repeating.up[0, 0] / repeating.back[0, 0]
    identity = np.eye(len(levels[0]), dtype=int)
    return Law(levels, identity * load, identity / (1 - load)).normalised()


# The families. Their rates span up to `decades`.


def _scattered(rng: np.random.Generator, shape: tuple[int, int], decades: float) -> np.ndarray:
    return 10 ** rng.uniform(-decades / 2, decades / 2, shape) * (rng.random(shape) < 0.5)


def _connected(rng: np.random.Generator, n: int, decades: float) -> np.ndarray:
    """Moves that lead from every phase to every other."""
    ring = np.roll(np.diag(10 ** rng.uniform(-decades / 2, decades / 2, n)), 1, axis=1)
    return (ring + _scattered(rng, (n, n), decades)) * (1 - np.eye(n))


def _load(rng: np.random.Generator, decades: float) -> float:
    return rng.uniform(0.05, 0.95) if rng.integers(2) else 1 - 10 ** -rng.uniform(1, decades / 3)


def _at_load(level: Rates, load: float) -> Rates:
    """Some rates up are also moves between phases, so the load is approached in steps."""
    with mpmath.workdps(DIGITS):
        for _ in range(60):
            rise, fall = flows(exact(level))
            if abs(rise / fall - load) < abs(1 - load) / 4:
                break
            level = level._replace(up=level.up * float(load * fall / rise))
    return level


def stiff_phases(rng: np.random.Generator, decades: float, load: float | None = None) -> Queue:
    """Every rate has a scale of its own."""
    n = rng.integers(2, 5)
    spread = rng.uniform(0, decades)
    up = np.diag(10 ** rng.uniform(-spread / 4, spread / 4, n))
    down = np.diag(10 ** rng.uniform(-spread / 4, spread / 4, n)) + _scattered(rng, (n, n), spread / 2)
    level = _at_load(Rates(_connected(rng, n, spread), up, down), _load(rng, decades) if load is None else load)
    return Queue(level, [level])


def rare_overload(rng: np.random.Generator, decades: float) -> Queue:
    """A phase that is overloaded, seldom entered and slowly left."""
    leaving = 10 ** -rng.uniform(1, decades)
    moves = np.array([[0, 1, leaving * rng.uniform(0, 0.1)], [rng.uniform(0.1, 1), 0, 0], [leaving, 0, 0]])
    return with_plain_boundary(moves, 0.75 * np.eye(3), np.diag([1, 1.5, rng.uniform(0, 0.7)]))


def hyperexponential(rng: np.random.Generator, decades: float) -> Queue:
    """M/H/1 with a heavy tail. The empty level has one state."""
    n = rng.integers(2, 5)
    speeds = 10 ** -np.linspace(0, rng.uniform(1, decades), n)
    shares = speeds**1.4 / np.sum(speeds**1.4)
    arrival = _load(rng, decades) / np.sum(shares / speeds)
    empty = Rates(np.zeros((1, 1)), arrival * shares[None, :], speeds[:, None])
    return Queue(Rates(np.zeros((n, n)), arrival * np.eye(n), np.outer(speeds, shares)), [empty])


def slow_setup(rng: np.random.Generator, decades: float) -> Queue:
    """The server starts in two stages once there is work. Those phases are transient on the repeating levels."""
    arrival = _load(rng, decades)
    moves = np.diag(10 ** -rng.uniform(0, decades, 2), 1)
    service = np.diag([0, rng.uniform(0, 2), 1])
    empty = Rates(np.zeros((1, 1)), np.array([[arrival, 0, 0]]), service.sum(axis=1, keepdims=True))
    return Queue(Rates(moves, arrival * np.eye(3), service), [empty])


def ragged_boundary(rng: np.random.Generator, decades: float) -> Queue:
    """Stiff levels with various numbers of phases."""
    repeating = stiff_phases(rng, decades / 2).repeating
    sizes = [*rng.integers(1, 4, rng.integers(1, 8)), len(repeating.up)]
    boundary = []
    for here, above in pairwise(sizes):
        back = 10 ** rng.uniform(-decades / 4, decades / 4, (above, here))
        if len(boundary) == len(sizes) - 2:  # the first repeating level leaves at the rates of the others
            back *= (repeating.back.sum(axis=1) / back.sum(axis=1))[:, None]
        up = 10 ** rng.uniform(-decades / 4, decades / 4, (here, above))
        boundary.append(Rates(_connected(rng, here, decades), up, back))
    return Queue(repeating, boundary)


def many_servers(rng: np.random.Generator, decades: float) -> Queue:
    """M/M/c with up to 3000 servers, beside phases that cycle at any speed and change nothing."""
    servers = int(3000 ** rng.random() ** 2)
    n = rng.integers(1, 4)
    moves = _connected(rng, n, 2) * 10 ** rng.uniform(-decades / 2, decades / 2)
    up = servers * _load(rng, decades) * np.eye(n)
    boundary = [Rates(moves, up, (busy + 1.0) * np.eye(n)) for busy in range(servers)]
    return Queue(boundary[-1], boundary)


class Family(NamedTuple):
    draw: Callable[[np.random.Generator, float], Queue]
    law: Callable[[Queue], Law] = textbook_law


FAMILIES = {
    "stiff phases": Family(stiff_phases),
    "rare overload": Family(rare_overload),
    "heavy-tailed service": Family(hyperexponential),
    "slow setup": Family(slow_setup),
    "ragged boundary": Family(ragged_boundary),
    "many servers": Family(many_servers, erlang_law),
}
