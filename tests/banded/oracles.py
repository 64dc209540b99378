"""Seeded banded equations whose right outcome is known from outside the solver.

Each family hides something that no short stretch of the diagonal shows. All coefficients are short binary fractions,
so they are the same numbers in every dtype.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from ..solvent.planted import Case as DenseCase

Sparse = scipy.sparse.csr_array

# A family whose solvent is computed as a dense matrix stops at this order.
_DENSE_ORDER = 1500
# And one whose solvent grows off its diagonal stops here, before its norm overflows.
_GROWING_ORDER = 600
# What a fast Fourier transform leaves below this share of the largest entry is its own rounding.
_FOURIER_NOISE = 1e-15
# Roots within this factor of a tie are drawn again, so that rounding has no say in whether there is a solvent.
_MARGIN = 1.05
# The entries of a uniform chain's solvent fall by 0.27 a diagonal or faster, so to below 2⁻²⁴⁰ at this distance.
_CHAIN_WIDTH = 128


class Equation(NamedTuple):
    A: Sparse
    B: Sparse
    C: Sparse
    solvent: Sparse | None  # None if there is no minimal one
    units: Sparse | None = None  # a diagonal D, if each matrix above is D⁻¹ M D for a well-scaled M


class Case(NamedTuple):
    kind: str
    coefficients: tuple[Sparse, Sparse, Sparse]
    solvent: Sparse | None
    units: np.ndarray  # of the unknowns

    def error(self, X: Any) -> float:
        """The relative error of a sparse or dense X, in the Frobenius norm and the caller's units."""
        difference = Sparse(X) - self.solvent
        return float(np.linalg.norm(difference.data) / np.linalg.norm(self.solvent.data))

    def dense(self) -> DenseCase:
        """The same problem, which must have a solvent, in the form of the other families."""
        ratios = self.units / self.units[:, None]
        coefficients = tuple(M.toarray() for M in self.coefficients)
        natural = tuple((M / ratios).astype(M.dtype) for M in coefficients)
        return DenseCase(self.kind, coefficients, self.solvent.toarray() / ratios, ratios, natural)


class Draw(NamedTuple):
    rng: np.random.Generator
    n: int
    dtype: np.dtype

    @property
    def is_double(self) -> bool:
        return np.finfo(self.dtype).bits == 64

    def fractions(self, shape: Any, denominator: int) -> np.ndarray:
        """Numbers k / denominator of modulus at most 4 / denominator, complex if the dtype is."""
        if self.dtype.kind != "c":
            return self.rng.integers(-4, 5, shape) / denominator
        real = self.rng.integers(-2, 3, shape)
        imaginary = self.rng.integers(-2, 3, shape)
        return (real + 1j * imaginary) / denominator

    def profile(self, depth: float) -> np.ndarray:
        """exp(depth · cos) once round the diagonal, from its trough: it hardly changes within a short stretch."""
        angles = 2 * np.pi * np.arange(self.n) / self.n
        return np.round(256 * np.exp(-depth * np.cos(angles))) / 256


def planted(draw: Draw) -> Equation:
    """Random factors. ‖X‖∞ ≤ 7/8 and ‖W⁻¹A‖∞ ≤ 1 put the gap just inside the unit circle."""

    def band(width: int, denominator: int) -> Sparse:
        offsets = range(-width, width + 1)
        diagonals = [draw.fractions(draw.n - abs(offset), denominator) for offset in offsets]
        return Sparse(scipy.sparse.diags_array(diagonals, offsets=offsets))

    X = band(draw.rng.integers(1, 4), 32)
    A = band(1, 32) + _identity(draw.n) / 2
    W = band(1, 16) + _identity(draw.n) * 2
    return _from_factors(A, W, X)


def graded_chain(draw: Draw) -> Equation:
    """Upper triangular factors, with the roots sᵢ / 2 and −sᵢ at site i. Each stretch has a gap, at its own modulus.

    If the gaps have no modulus in common, both roots of the first site are among the n smallest. They share the
    eigenvector e₀, so no solvent has both.
    """
    scales = draw.profile(draw.rng.choice([0.1, 0.2, 0.3, 0.4, 1]))
    identity = _identity(draw.n)
    shift = Sparse(scipy.sparse.eye_array(draw.n, k=1))
    X = _diagonal(scales) @ (identity / 2 + draw.fractions((), 128) * shift)
    W = _diagonal(scales) @ (identity + draw.fractions((), 64) * shift)
    equation = _from_factors(identity, W, X)
    return equation if scales.max() / 2 < scales.min() else equation._replace(solvent=None)


def ring(draw: Draw) -> Equation:
    """Circulant coefficients, coupled one way or both. Each Fourier mode has a scalar equation.

    If one mode's small root exceeds another's large root, the n smallest are tied, or two share an eigenvector.
    """
    offsets = (-1, 1) if draw.rng.integers(2) else (1,)
    while True:
        stencils = np.zeros((3, draw.n), draw.dtype)
        stencils[:, 0] = 1, draw.rng.choice([1.5, 3, 4, 6]), 1
        stencils[:, offsets] = draw.fractions((3, len(offsets)), 8)
        a, b, c = np.fft.fft(stencils.astype(complex))
        root = np.sqrt(b * b - 4 * a * c)
        q = -(b + np.where((b.conj() * root).real < 0, -root, root)) / 2  # the roots are c / q and q / a
        inner = np.abs(c / q).max()
        outer = 1 / np.abs(a / q).max()
        if max(inner / outer, outer / inner) > _MARGIN:
            break
    A, B, C = (_circulant(stencil[:, None, None]) for stencil in stencils)
    return Equation(A, B, C, _from_modes((c / q)[:, None, None]) if inner < outer else None)


def one_way_ring(draw: Draw) -> Equation:
    """(z I + W)(z I − X) with W = diag(s), and X = speed · W times the cyclic shift.

    Any stretch of X is nilpotent, but the whole has n roots on the circle of radius speed · (∏ sᵢ)^(1/n). If some of
    the roots −sᵢ lie inside that circle, though not all, the n-th root and the next both lie on it.
    """
    while True:
        scales = draw.profile(draw.rng.choice([0.125, 0.25, 1, 1]))
        speed = draw.rng.integers(2, 8) / 8
        radius = speed * np.exp(np.log(scales).mean())
        if max(radius / scales.min(), scales.min() / radius) > _MARGIN:
            break
    W = _diagonal(scales)
    X = speed * W @ _permutation(np.roll(np.arange(draw.n), -1))
    equation = _from_factors(_identity(draw.n), W, X)
    return equation if radius < scales.min() else equation._replace(solvent=None)


def periodic_chain(draw: Draw) -> Equation:
    """Trimers, weakly joined. A cut through one leaves a dimer, whose edge state has both roots on the unit circle.

    Half of the chains end in such a cut themselves.
    """
    n = min(draw.n, _DENSE_ORDER)
    n = n - n % 3 + draw.rng.choice([0, 2])
    site, bonds = _trimer(draw)
    return _spring_chain(np.full(n, site), np.resize(bonds, n - 1))


def periodic_ring(draw: Draw) -> Equation:
    """The same trimers in a ring, which has no edge. By Bloch's theorem each wave number has a 3 × 3 equation."""
    cells = draw.n // 3
    site, bonds = _trimer(draw)
    blocks = np.zeros((cells, 3, 3))
    blocks[0] = site * np.eye(3) + np.diag(bonds[:2], 1) + np.diag(bonds[:2], -1)
    blocks[1, 0, 2] = bonds[2]
    blocks[-1, 2, 0] = bonds[2]
    levels, modes = np.linalg.eigh(np.fft.fft(blocks, axis=0))
    solvents = modes * _small_root(levels)[:, None, :] @ modes.conj().swapaxes(1, 2)
    identity = _identity(3 * cells)
    return Equation(identity, _circulant(blocks), identity, _from_modes(solvents))


def defect(draw: Draw) -> Equation:
    """A uniform chain with a few other sites. Their bound states narrow the gap, or close it."""
    n = min(draw.n, _DENSE_ORDER)
    bonds = np.full(n - 1, -1.0)
    while True:
        sites = np.full(n, 6.0)
        places = draw.rng.integers(n, size=draw.rng.integers(1, 4))
        sites[places] = draw.rng.choice([-8, -2, 1, 2.75, 3, 4, 64], len(places))
        least = np.abs(scipy.linalg.eigvalsh_tridiagonal(sites, bonds)).min()
        if max(least / 2, 2 / least) > _MARGIN:
            return _spring_chain(sites, bonds)


def slow_growth(draw: Draw) -> Equation:
    """A = 0, B = I − g S and C = B / 2 + δ I, with the shift S. Then X = −I / 2 − δ Σ gᵏ Sᵏ.

    Near the diagonal the sum is lost beside the first term. Far from it, it may be nearly all of X.
    """
    n = min(draw.n, _DENSE_ORDER)
    bits = 30 if draw.is_double else 20
    delta = 2.0**-bits
    doublings = bits * draw.rng.choice([-1, 0.5, 0.9, 1])  # of gᵏ, along the whole chain
    growth = np.round(4096 * 2 ** (doublings / n)) / 4096
    identity = _identity(n)
    B = identity - growth * Sparse(scipy.sparse.eye_array(n, k=1))
    inverse = Sparse(np.triu(scipy.linalg.toeplitz(growth ** np.arange(n))))
    return Equation(Sparse((n, n)), B, B / 2 + delta * identity, -identity / 2 - delta * inverse)


def one_way_chain(draw: Draw) -> Equation:
    """A = C = I and B = 4 I − g Sᵀ. X is a power series in Sᵀ. Its terms go as (g / 2)ᵏ, so they may grow."""
    n = min(draw.n, _GROWING_ORDER)
    g = draw.rng.choice([0.5, 1, 1.25, 2, 2.5, 3.25])
    column = np.zeros(n)
    column[0] = _small_root(4.0)
    for k in range(1, n):
        column[k] = (g * column[k - 1] - column[1:k] @ column[k - 1 : 0 : -1]) / (4 + 2 * column[0])
    identity = _identity(n)
    B = 4 * identity - g * Sparse(scipy.sparse.eye_array(n, k=-1))
    return Equation(identity, B, identity, Sparse(np.tril(scipy.linalg.toeplitz(column))))


def jumps_in_units(draw: Draw) -> Equation:
    """A well-conditioned problem under a similarity by powers of two.

    The units jump twice, some way apart. That magnifies a tiny entry of X, far from the diagonal, beyond all others.
    """
    equation = _uniform_chain(draw) if draw.rng.random() < 0.75 else planted(draw)
    bits = draw.rng.choice([30, 53, 53, 53] if draw.is_double else [8, 16, 24])
    jump = 2.0 ** (draw.rng.choice([-1, 1]) * bits)
    apart = draw.rng.integers(20, 34)
    first = draw.rng.integers(draw.n - apart)
    units = np.ones(draw.n)
    units[first:] *= jump
    units[first + apart :] *= jump
    return _transformed(equation, _diagonal(1 / units), _diagonal(units))._replace(units=_diagonal(units))


def shuffled(draw: Draw) -> Equation:
    """Another family, with its unknowns in a random order."""
    families = (planted, graded_chain, ring, one_way_ring, periodic_ring, jumps_in_units)
    equation = families[draw.rng.integers(len(families))](draw)
    order = _permutation(draw.rng.permutation(equation.B.shape[0]))
    return _transformed(equation, order, order.T)


FAMILIES: dict[str, Callable[[Draw], Equation]] = {
    "planted band": planted,
    "graded chain": graded_chain,
    "ring": ring,
    "one-way ring": one_way_ring,
    "periodic chain": periodic_chain,
    "periodic ring": periodic_ring,
    "defect": defect,
    "slow growth": slow_growth,
    "jumps in units": jumps_in_units,
    "shuffled": shuffled,
}
KINDS = tuple(FAMILIES)
FAMILIES["one-way chain"] = one_way_chain  # for `solve_banded` alone, as a dense solve takes long over it


def case(seed: int, kind: str, n: int, dtype: str) -> Case:
    """One equation of order about n ≥ 150."""
    draw = Draw(np.random.default_rng(seed), n, np.dtype(dtype))
    equation = FAMILIES[kind](draw)
    if draw.dtype.kind == "c":
        # A similarity by powers of i makes a real family complex, and rounds nothing.
        phases = draw.rng.choice([1, 1j, -1, -1j], equation.B.shape[0])
        equation = _transformed(equation, _diagonal(phases.conj()), _diagonal(phases))
    exact = (equation.A, equation.B, equation.C)
    stored = tuple(M.astype(dtype) for M in exact)
    if any((rounded != M).nnz for M, rounded in zip(exact, stored, strict=True)):
        raise ArithmeticError(f"the {kind} of seed {seed} does not fit {dtype}, so its solvent is not known")
    units = np.ones(equation.B.shape[0]) if equation.units is None else equation.units.diagonal().real
    return Case(kind, stored, equation.solvent, units)


def _from_factors(A: Sparse, W: Sparse, X: Sparse) -> Equation:
    """(A z + W)(z I − X), whose roots are the eigenvalues of X and those of the pencil A z + W."""
    return Equation(A, W - A @ X, -W @ X, X)


def _transformed(equation: Equation, inverse: Sparse, T: Sparse) -> Equation:
    """T⁻¹ M T for the coefficients, the solvent and the units alike."""
    return Equation(*(None if M is None else Sparse(inverse @ M @ T) for M in equation))


def _trimer(draw: Draw) -> tuple[float, np.ndarray]:
    """A site energy and three bonds. A dimer has a level well within ±2, and a whole trimer has none."""
    strong = draw.rng.integers(6, 10)
    weak = draw.rng.choice([0.25, 0.5, 1])
    site = strong - draw.rng.choice([1, 1.25, 1.5])
    return site, np.array([strong, strong, weak])


def _small_root(levels: np.ndarray) -> np.ndarray:
    """Of z² + λ z + 1, for real λ beyond ±2."""
    return -2 / (levels + np.sign(levels) * np.sqrt(levels**2 - 4))


def _spring_chain(sites: np.ndarray, bonds: np.ndarray) -> Equation:
    """A = C = I and a symmetric tridiagonal B. A level of B within ±2 puts two roots on the unit circle."""
    identity = _identity(len(sites))
    B = Sparse(scipy.sparse.diags_array([bonds, sites, bonds], offsets=[-1, 0, 1]))
    levels, modes = scipy.linalg.eigh_tridiagonal(sites, bonds)
    if np.abs(levels).min() <= 2:
        return Equation(identity, B, identity, None)
    return Equation(identity, B, identity, Sparse(modes * _small_root(levels) @ modes.T))


def _uniform_chain(draw: Draw) -> Equation:
    """A = C = I and B = T(site, −1), with every entry of the solvent accurate, since a jump magnifies tiny ones.

    On the infinite chain, the row x of −X is the least solution of site · x = δ + x ∗ x + x shifted both ways. Its
    iteration never subtracts. The two ends then act as mirrors.
    """
    n = draw.n
    site = draw.rng.choice([6.0, 7.0, 10.0])
    offsets = np.arange(-_CHAIN_WIDTH, _CHAIN_WIDTH + 1)
    impulse = np.where(offsets == 0, 1.0, 0.0)
    row = np.zeros(len(offsets))
    while True:
        following = (impulse + np.convolve(row, row, "same") + np.convolve(row, [1, 0, 1], "same")) / site
        if np.all(following <= row):
            break
        row = np.maximum(row, following)

    at_distance = np.zeros(2 * n + 1)
    at_distance[: _CHAIN_WIDTH + 1] = row[_CHAIN_WIDTH:]
    diagonals = []
    for distance in np.abs(offsets):
        to_image = 2 * np.arange(n - distance) + distance + 2  # i + j + 2 along this diagonal
        diagonals.append(at_distance[to_image] + at_distance[to_image[::-1]] - at_distance[distance])
    X = Sparse(scipy.sparse.diags_array(diagonals, offsets=offsets))
    B = Sparse(scipy.sparse.diags_array([-1.0, site, -1.0], offsets=[-1, 0, 1], shape=(n, n)))
    return Equation(_identity(n), B, _identity(n), X)


def _from_modes(solvents: np.ndarray) -> Sparse:
    """The block circulant matrix that acts on the k-th Fourier mode as the k-th of these blocks."""
    blocks = np.fft.ifft(solvents, axis=0)
    blocks[np.abs(blocks) < _FOURIER_NOISE * np.abs(blocks).max()] = 0
    return _circulant(blocks)


def _circulant(blocks: np.ndarray) -> Sparse:
    """The matrix whose block (i, j) is blocks[i − j], cyclically."""
    cells, size, _ = blocks.shape
    distance, row, column = np.nonzero(blocks)
    cell = np.arange(cells)[:, None]
    rows = (cell + distance) % cells * size + row
    columns = cell * size + column
    entries = np.tile(blocks[distance, row, column], cells)
    return Sparse((entries, (rows.ravel(), columns.ravel())), shape=(cells * size, cells * size))


def _diagonal(entries: np.ndarray) -> Sparse:
    return Sparse(scipy.sparse.diags_array(entries))


def _identity(n: int) -> Sparse:
    return _diagonal(np.ones(n))


def _permutation(order: np.ndarray) -> Sparse:
    """Row i has its one in column order[i]."""
    return _identity(len(order))[order]
