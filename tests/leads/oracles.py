"""Seeded leads, and their surface Green's functions from closed forms or from decimation in mpmath's arithmetic."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import mpmath
import numpy as np
import scipy.linalg

from ..qbd.oracles import inverse
from ..solvent.fields import zigzag

DIGITS = 100  # decimation at a special energy cancels those of 1 / eta, twice over
VANISHING_ETA = 1e-26  # stands for the limit: at a band edge its root is the error


class Blocks(NamedTuple):
    H0: np.ndarray
    H1: np.ndarray
    S0: np.ndarray
    S1: np.ndarray


class Lead(NamedTuple):
    blocks: Blocks
    energy: float
    eta: float
    green: Callable[[Blocks, complex], np.ndarray]  # from mpmath's numbers, to mpmath's numbers
    noise: np.ndarray | float = 0.0  # added to the H0 that the library sees, and to be ignored by it


def orthogonal(H0: np.ndarray, H1: np.ndarray) -> Blocks:
    return Blocks(H0, H1, np.eye(len(H0)), np.zeros(H0.shape))


def exact(M: np.ndarray) -> np.ndarray:
    return np.frompyfunc(mpmath.mpc, 1, 1)(M.astype(complex))


def adjoint(M: np.ndarray) -> np.ndarray:
    return M.conj().T


# Green's functions. Call these within `mpmath.workdps(DIGITS)`.


def by_decimation(blocks: Blocks, z: complex) -> np.ndarray:
    """That of López Sancho, López Sancho and Rubio."""
    V = blocks.H1 - blocks.S1 * z
    C = adjoint(blocks.H1) - adjoint(blocks.S1) * z
    surface = bulk = blocks.S0 * z - blocks.H0
    while max(abs(complex(entry)) for entry in (*V.flat, *C.flat)) > 1e-40:
        g = inverse(bulk)
        forth = g @ V
        back = g @ C
        from_ahead = V @ back
        surface = surface - from_ahead
        bulk = bulk - from_ahead - C @ forth
        V = V @ forth
        C = C @ back
    return inverse(surface)


def of_a_chain(level: complex, hopping: complex, z: complex) -> complex:
    """`hopping` is the geometric mean of those forth and back."""
    distance = z - level
    root = mpmath.sqrt(distance**2 - 4 * hopping**2)
    return 2 / max(distance + root, distance - root, key=abs)


def of_a_strip(blocks: Blocks, z: complex) -> np.ndarray:
    """For a real H0 and the hopping −I."""
    levels, modes = mpmath.eigsy(mpmath.matrix(blocks.H0.tolist()).apply(mpmath.re))
    modes = np.array(modes.tolist())
    return modes * np.array([of_a_chain(level, 1, z) for level in levels]) @ modes.T


def of_mixed_chains(basis: np.ndarray, blocks: Blocks, z: complex) -> np.ndarray:
    """For blocks Pᴴ D P with diagonal D and the `basis` P."""
    back = np.array((mpmath.matrix(basis.tolist()) ** -1).tolist())
    levels, hoppings, overlaps = (np.diag(adjoint(back) @ M @ back) for M in (blocks.H0, blocks.H1, blocks.S1))
    chains = [of_a_chain(level, t - z * s, z) for level, t, s in zip(levels, hoppings, overlaps, strict=True)]
    return back * np.array(chains) @ adjoint(back)


def of_a_folded_chain(blocks: Blocks, z: complex) -> np.ndarray:
    """For a uniform chain of which a layer holds several sites."""
    closed = blocks.S0 * z - blocks.H0
    closed[-1, -1] -= of_a_chain(0, 1, z)
    return inverse(closed)


def of_dimers(blocks: Blocks, z: complex) -> np.ndarray:
    """For bonds v and w in turn, the surface site has z w² x² − (z² + w² − v²) x + z = 0."""
    v = blocks.H0[0, 1]
    w = blocks.H1[1, 0]
    middle = z**2 + w**2 - v**2
    root = mpmath.sqrt(middle**2 - 4 * z**2 * w**2)
    first = min(((middle + sign * root) / (2 * z * w**2) for sign in (1, -1)), key=mpmath.im)
    return inverse(np.array([[z, -v], [-v, z - w**2 * first]]))


def of_long_layers(basis: np.ndarray, length: int, blocks: Blocks, z: complex) -> np.ndarray:
    """For chains whose two bonds take turns, of which a layer holds `length` sites each, in a unitary `basis`."""
    basis = exact(basis)
    closed = adjoint(basis) @ (blocks.S0 * z - blocks.H0) @ basis
    for first in range(0, len(closed), length):
        distance = closed[first, first]
        v = closed[first, first + 1]
        w = closed[first + 1, first + 2]  # which also joins the layers
        middle = distance**2 + w**2 - v**2
        root = mpmath.sqrt(middle**2 - 4 * distance**2 * w**2)
        surfaces = [(middle + sign * root) / (2 * distance * w**2) for sign in (1, -1)]
        decaying = min(surfaces, key=lambda x, v=v, w=w, d=distance: abs(v * w * x / (d - w**2 * x)))
        last = first + length - 1
        closed[last, last] -= w**2 * decaying
    return basis @ inverse(closed) @ adjoint(basis)


def of_folded_cells(width: int, of_one_cell: Callable, blocks: Blocks, z: complex) -> np.ndarray:
    """For a layer that holds several cells of that `width`. The rest of the lead acts on the last one."""
    first = slice(width)
    last = slice(-width, None)
    cell = Blocks(blocks.H0[first, first], blocks.H1[last, first], blocks.S0[first, first], blocks.S1[last, first])
    closed = blocks.S0 * z - blocks.H0
    closed[last, last] -= cell.H1 @ of_one_cell(cell, z) @ adjoint(cell.H1)
    return inverse(closed)


def strip(width: int) -> tuple[np.ndarray, np.ndarray]:
    return -np.eye(width, k=1) - np.eye(width, k=-1), -np.eye(width)


def tube(width: int) -> tuple[np.ndarray, np.ndarray]:
    ring = -np.roll(np.eye(width), 1, axis=1)
    return ring + ring.T, -np.eye(width)


def folded(H0: np.ndarray, H1: np.ndarray, cells: int) -> tuple[np.ndarray, np.ndarray]:
    along = np.eye(cells, k=1)
    inside = np.kron(np.eye(cells), H0) + np.kron(along, H1) + np.kron(along.T, H1.conj().T)
    return inside, np.kron(np.eye(cells, k=1 - cells), H1)


# The families. `digits` is the number that the dtype has.


def _eta(rng: np.random.Generator, digits: int) -> float:
    return 0.0 if rng.random() < 0.7 else 10 ** -rng.uniform(2, 0.75 * digits)


def _near(rng: np.random.Generator, energy: float, digits: int) -> float:
    return energy + rng.choice([-1, 0, 1]) * 10 ** -rng.uniform(2, digits)


def _random(rng: np.random.Generator, n: int) -> np.ndarray:
    real, imaginary = rng.standard_normal((2, n, n))
    return (real + 1j * imaginary) / (2 * n) ** 0.5


def _hermitian(rng: np.random.Generator, n: int) -> np.ndarray:
    M = _random(rng, n)
    return M + adjoint(M)


def hard_wall(rng: np.random.Generator, digits: int) -> Lead:
    n = rng.integers(2, 8)
    walls = 10 ** rng.uniform(3, 1.25 * digits, n) * (rng.permutation(n) < rng.integers(1, n))
    H0 = np.diag(walls) - np.eye(n, k=1) - np.eye(n, k=-1)
    return Lead(orthogonal(H0, -np.eye(n)), rng.uniform(-3.5, 3.5), _eta(rng, digits), of_a_strip)


def band_edge(rng: np.random.Generator, digits: int) -> Lead:
    """Chains that share edges and crossings, in a basis of integers and in wild units: no entry is rounded."""
    n = rng.integers(1, 7)
    basis = np.eye(n)
    for _ in range(rng.integers(n)):
        i, j = rng.choice(n, 2, replace=False)
        basis[i] += basis[j]
    basis = basis * 2.0 ** (rng.integers(-digits, digits, n) * rng.integers(2))
    levels = rng.integers(-2, 3, n) / 2
    hoppings = rng.choice([-1, -0.5, 0.5, 1], n)
    overlaps = rng.integers(-1, 2, n) / 8 * (rng.random() < 0.25)
    blocks = Blocks(*(basis.T * diagonal @ basis for diagonal in (levels, hoppings, np.ones(n), overlaps)))
    edge = (levels[0] + 2 * hoppings[0]) / (1 + 2 * overlaps[0])
    return Lead(blocks, _near(rng, edge, digits), _eta(rng, digits), partial(of_mixed_chains, basis))


def crossing(rng: np.random.Generator, digits: int) -> Lead:
    n = rng.integers(2, 7)
    blocks = orthogonal(np.eye(n, k=1) + np.eye(n, k=-1), np.eye(n, k=1 - n))
    energy = 2 * np.cos(np.pi * rng.integers(n + 1) / n)
    return Lead(blocks, _near(rng, energy, digits), _eta(rng, digits), of_a_folded_chain)


def edge_state(rng: np.random.Generator, digits: int) -> Lead:
    """Near the pole of a chain of dimers, whose bands are flat if its weak bond is zero."""
    weak = rng.choice([0, 2.0**-20, 0.25, 0.75])
    blocks = orthogonal(weak * (1 - np.eye(2)), np.eye(2, k=-1))
    energy = rng.choice([0, 1]) + 10 ** -rng.uniform(1, 0.7 * digits)
    return Lead(blocks, energy, _eta(rng, digits), of_dimers)


def majorana(rng: np.random.Generator, digits: int) -> Lead:
    """Near the pole of Kitaev's wire, which no zero in the blocks keeps apart."""
    potential = rng.uniform(0, 1.9)
    pairing = rng.uniform(0.1, 1)
    blocks = orthogonal(np.diag([-potential, potential]), np.array([[-1, pairing], [-pairing, 1]]))
    distance = 10 ** -rng.uniform(1, 0.7 * digits)
    return Lead(blocks, 0.0, distance, by_decimation) if rng.integers(2) else Lead(blocks, distance, 0.0, by_decimation)


def noisy_blocks(rng: np.random.Generator, digits: int) -> Lead:
    blocks = orthogonal(_hermitian(rng, 2), _random(rng, 2))
    size = 10 ** -rng.uniform(7.5, 13)
    noise = 1j * size * (_hermitian(rng, 2) * [[0, 1], [1, 0]] + np.diag([1, rng.uniform(-1, 1)]))
    return Lead(blocks, rng.uniform(-2, 2), rng.choice([0, size]) if digits > 8 else 0.0, by_decimation, noise)


def absorbing(rng: np.random.Generator, digits: int) -> Lead:
    H0 = _hermitian(rng, 2) - 1j * np.diag([10 ** -rng.uniform(0, 0.6 * digits), 0])
    return Lead(orthogonal(H0, _random(rng, 2)), rng.uniform(-2, 2), _eta(rng, digits), by_decimation)


def overlapping(rng: np.random.Generator, digits: int) -> Lead:
    n = rng.integers(1, 4)
    H1 = _random(rng, n) * (np.arange(n) <= rng.integers(n))  # of any rank
    blocks = Blocks(_hermitian(rng, n), H1, np.eye(n) + 0.1 * _hermitian(rng, n), 0.1 * _random(rng, n))
    return Lead(blocks, rng.uniform(-2, 2), _eta(rng, digits), by_decimation)


def ribbon(rng: np.random.Generator, digits: int) -> Lead:
    energy = rng.choice([0, 1]) + 10 ** -rng.uniform(0, 0.7 * digits)
    return Lead(orthogonal(*zigzag(4)), energy, _eta(rng, digits), by_decimation)


def _long_layers(
    rng: np.random.Generator, digits: int, weak: float, special: Callable[[int], float], *, at_a_crossing: bool = False
) -> Lead:
    """One, two or four chains on 16 sites, often in Hadamard's basis, where the hopping is dense and nothing rounds."""
    length = rng.choice([16, 8, 4])
    chains = np.eye(16 // length)
    within = np.diag(np.resize([weak, 1], length - 1), 1)
    bonds = np.kron(chains, within + within.T)
    link = np.kron(chains, np.eye(length, k=1 - length))
    levels = np.diag(np.repeat([0, *rng.integers(-2, 3, len(chains) - 1) / 2], length))
    overlap = rng.choice([0, 0, 0.125])
    is_dense = rng.random() >= 0.3
    basis = 1j ** rng.integers(4, size=(16, 1)) * scipy.linalg.hadamard(16) / 4 if is_dense else np.eye(16)
    if is_dense and at_a_crossing:
        overlap = 0.0  # H0 − z S0 would round unevenly, and open a gap that the closed form does not have
    plain = (levels + bonds, link, np.eye(16) + overlap * bonds, overlap * link)
    blocks = Blocks(*(basis @ M @ adjoint(basis) for M in plain))
    energy = special(length)
    eta = _eta(rng, digits) if rng.random() < 0.7 else 10 ** -rng.uniform(1, 0.5 * digits)
    return Lead(blocks, energy / (1 + overlap * energy), eta, partial(of_long_layers, basis, length))


def low_rank(rng: np.random.Generator, digits: int) -> Lead:
    """Anywhere, or near a level of a layer alone or of its inner sites."""

    def energy(length: int) -> float:
        sites = length - rng.choice([0, 2])
        level = 2 * np.cos(np.pi * rng.integers(1, sites + 1) / (sites + 1))
        return rng.uniform(-2.5, 2.5) if rng.integers(2) else _near(rng, level, digits)

    return _long_layers(rng, digits, 1.0, energy)


def low_rank_crossing(rng: np.random.Generator, digits: int) -> Lead:
    def energy(length: int) -> float:
        return _near(rng, 2 * np.cos(np.pi * rng.integers(length + 1) / length), digits)

    return _long_layers(rng, digits, 1.0, energy, at_a_crossing=True)


def low_rank_pole(rng: np.random.Generator, digits: int) -> Lead:
    return _long_layers(rng, digits, rng.choice([0.25, 0.75]), lambda length: 10 ** -rng.uniform(1, 0.7 * digits))


def folded_lattice(rng: np.random.Generator, digits: int) -> Lead:
    """Strips and tubes, at and beside the round energies where folding makes edges and crossings coincide."""
    width = rng.integers(2, 7)
    cell = tube(width) if width > 2 and rng.integers(2) else strip(width)
    blocks = orthogonal(*folded(*cell, rng.integers(2, 18 // width + 1)))
    energy = _near(rng, float(rng.integers(-3, 4)), digits)
    return Lead(blocks, energy, _eta(rng, digits), partial(of_folded_cells, width, of_a_strip))


def folded_ribbon(rng: np.random.Generator, digits: int) -> Lead:
    blocks = orthogonal(*folded(*zigzag(4), rng.integers(2, 5)))
    energy = _near(rng, rng.choice([-2, -0.5, 0.5, 1.5, 2]), digits)
    return Lead(blocks, energy, _eta(rng, digits), partial(of_folded_cells, 4, by_decimation))


def narrow_gap(rng: np.random.Generator, digits: int) -> Lead:
    """Beside the edge of a gap that a weak pairing opens. The energy is a short fraction, so H0 − E is not rounded."""
    gap = 2.0 ** -rng.integers(10, 2.5 * digits)
    blocks = orthogonal(np.array([[-0.25, gap], [gap, 0.25]]), np.diag([-1.0, 1.0]))
    grain = 2.0 ** -int(3.3 * digits)
    energy = grain * np.round(gap * (1 + rng.choice([-1, 1]) * 10 ** -rng.uniform(0, 6)) / grain)
    return Lead(blocks, energy, _eta(rng, digits), by_decimation)


FOLDED_FAMILIES = {"folded lattice": folded_lattice, "folded ribbon": folded_ribbon, "narrow gap": narrow_gap}

LOW_RANK_FAMILIES = {
    "low rank": low_rank,
    "low rank, crossing": low_rank_crossing,
    "low rank, edge state": low_rank_pole,
}

FAMILIES = {
    "hard wall": hard_wall,
    "band edge": band_edge,
    "band crossing": crossing,
    "edge state": edge_state,
    "Majorana mode": majorana,
    "noisy blocks": noisy_blocks,
    "absorbing potential": absorbing,
    "overlaps": overlapping,
    "flat band edge": ribbon,
}
