"""The equation of motion, projected on a basis of its own modes.

The basis only has to be roughly right. Its residual is found exactly and goes into the projected equation, which is
then exact if M is regular. That keeps the slow modes of a stiff system, whose strain is far below the rounding of K x.
"""

from typing import NamedTuple

import numpy as np

from qme_backends import HOST

from .._linalg import EPS, dot, exact_times, exponents, ldexp, linsolve, matching_scaling, no_scaling
from .._roots import Quadratic
from ._basis import Basis
from ._check_motion import Start
from ._motion import Motion

_NEGLIGIBLE = 2.0**-34  # the share of the motion that all neglected couplings may have, a thousandth of the promise
_SMALL_TURN = 1 / 8  # a mode that would turn further towards another is too near it for first-order theory


class Projection(NamedTuple):
    """x(t) = U exp(Z t) w, where Z is the basis's own but for small couplings."""

    basis: Basis
    Z: np.ndarray
    w: np.ndarray
    doubt: np.ndarray  # what rounding may have done to w
    residual: np.ndarray  # of the basis
    couplings: np.ndarray  # what the residual has added to Z


class Functionals(NamedTuple):
    """of_x x + of_v v sees the finite modes of a state (x, v), and nothing that a constraint forbids."""

    of_force: np.ndarray  # Y, with Z² Y M + Z Y D + Y K ≈ 0
    of_x: np.ndarray  # Z Y M + Y D
    of_v: np.ndarray  # Y M


def functionals(system: Quadratic, left: Basis) -> Functionals:
    """From a basis of the transposed system."""
    M, D, _ = system.coefficients
    of_v = exact_times(M.T, left.U).T
    return Functionals(left.U.T, dot(left.Z.T, of_v) + exact_times(D.T, left.U).T, of_v)


def project(start: Start, basis: Basis, seen: Functionals) -> Projection:
    """LAPACK may raise."""
    M, D, K = start.system.coefficients
    U = basis.U
    Z = basis.Z
    gram = dot(seen.of_x, U) + dot(seen.of_v, U, Z)
    scaling = matching_scaling(exponents(gram), no_scaling(len(gram)))
    inverse = ldexp(HOST.inv(ldexp(gram, scaling.of_entries)), scaling.of_entries.T)

    residual = dot(dot(exact_times(M, U), Z) + exact_times(D, U), Z) + exact_times(K, U)
    residual[:, : basis.rigid] = 0  # there it is the rounding of K, which must not make a free body drift
    couplings = dot(-inverse, dot(seen.of_force, residual))

    state = dot(seen.of_x, start.x0) + dot(seen.of_v, start.v0)
    w = dot(inverse, state)
    w += dot(inverse, state - dot(gram, w))
    # Roundings are as good as independent, so their squares add.
    terms = np.c_[seen.of_x * start.x0, seen.of_v * start.v0, gram * w]
    doubt = dot(EPS * np.abs(inverse), np.hypot.reduce(terms, axis=1))
    return Projection(basis, Z + couplings, w, doubt, residual, couplings)


class _Modes(NamedTuple):
    """The columns that hold the real and the imaginary part of each. A real mode has one column for both."""

    first: np.ndarray
    second: np.ndarray

    @property
    def is_complex(self) -> np.ndarray:
        return self.first != self.second

    def rates(self, Z: np.ndarray) -> np.ndarray:
        """Those of the rotations that are nearest to their blocks of Z."""
        first, second = self
        return (Z[first, first] + Z[second, second]) / 2 + 1j * (Z[first, second] - Z[second, first]) / 2


def motions(projection: Projection, units: np.ndarray, horizon: float) -> tuple[Motion, Motion]:
    """For times from zero to the horizon: the motion, and the same with its weights changed by their doubt."""
    basis = projection.basis
    # In the scaled units too, or an unknown that the caller measures in small numbers would not count.
    is_single = _is_single(projection, units, horizon) & _is_single(projection, np.ones_like(units), horizon)
    modes = _modes_among(basis, is_single)
    coupled = np.flatnonzero(~is_single)

    def motion(w: np.ndarray) -> Motion:
        return Motion(
            rates=modes.rates(projection.Z),
            modes=basis.U[:, modes.first] + 1j * np.where(modes.is_complex, basis.U[:, modes.second], 0),
            weights=w[modes.first] - 1j * np.where(modes.is_complex, w[modes.second], 0),
            U=basis.U[:, coupled],
            Z=projection.Z[np.ix_(coupled, coupled)],
            w=w[coupled],
            rigid=basis.rigid,
        )

    signs = np.random.default_rng(0).choice([-1, 1], len(projection.w))
    return motion(projection.w), motion(projection.w + signs * projection.doubt)


def constrained(start: Start, projection: Projection) -> Basis:
    """The basis after a step of Newton's method on its multipliers and massless unknowns, which no coupling reaches.

    They answer the residual R through the polynomial part of Q(s)⁻¹, which is interpolated beyond the roots.
    """
    basis = projection.basis
    eye = np.eye(len(basis.Z))
    _, scale = np.frexp(2 * np.abs(start.roots).max())
    local = start.system.at(int(scale))
    Z = ldexp(basis.Z, -local.scale)
    R = ldexp(projection.residual, local.scaling.rows[:, None])
    points = range(1, start.chain)
    U = basis.U
    for s in points:
        whole = ldexp(linsolve(local.evaluate(s), R), local.scaling.columns[:, None])
        modal = dot(-basis.U, linsolve(s * eye - Z, ldexp(projection.couplings, -local.scale)))
        term = whole - modal
        for other in points:
            if other != s:
                term = dot(term, Z - other * eye) / (s - other)
        U = U - term
    return basis._replace(U=U)


def decoupled(projection: Projection) -> Basis:
    """The basis after a step of Newton's method, which turns it so that couplings between distant roots vanish."""
    basis = projection.basis
    is_inner = basis.blocks[:, None] == basis.blocks
    E = np.where(is_inner, 0, projection.couplings)

    # Z P − P Z = −E, block by block. Mode j has qⱼ(Zⱼ) = 0 for qⱼ(z) = (z − zⱼ)(z − z̄ⱼ), so Pⱼₖ qⱼ(Zₖ) = Nⱼₖ. And a
    # mode's Zₖ multiplies as its root does, with J for i. A Schur block is no mode, but looks like one from afar.
    z = basis.rates
    N = dot(basis.Z, E) + dot(E, basis.Z) - 2 * z.real[:, None] * E
    J = np.where(basis.is_mode, np.sign(basis.Z - basis.Z.T), 0)
    reciprocals = 1 / ((z - z[:, None]) * (z - z.conj()[:, None]))
    P = N * reciprocals.real + dot(N, J) * reciprocals.imag
    widths = np.where(basis.is_mode, 0, _over_blocks(basis, np.abs(basis.Z).sum(axis=1)))
    is_far = _SMALL_TURN * np.abs(z - z[:, None]) > widths + widths[:, None]
    P = np.where(is_far & (np.abs(P) < _SMALL_TURN), P, 0)

    modes = _modes_among(basis, basis.is_mode)
    rates = np.array(z)
    rates[modes.first] = modes.rates(projection.Z)
    rates[modes.second] = rates[modes.first]
    Z = np.where(basis.is_mode, np.diag(rates.real) + J * rates.imag, np.where(is_inner, projection.Z, 0))
    return basis._replace(U=basis.U + dot(basis.U, P), Z=Z, rates=rates)


def _over_blocks(basis: Basis, values: np.ndarray) -> np.ndarray:
    """For each column, the sum over its block."""
    return np.bincount(basis.blocks, values)[basis.blocks]


def _modes_among(basis: Basis, flags: np.ndarray) -> _Modes:
    numbers = np.unique(basis.blocks[flags])
    return _Modes(np.searchsorted(basis.blocks, numbers), np.searchsorted(basis.blocks, numbers, side="right") - 1)


def _is_single(projection: Projection, units: np.ndarray, horizon: float) -> np.ndarray:
    """For each column, whether its mode can do without its couplings, and so without a matrix exponential."""
    basis = projection.basis
    if np.any(basis.rates.real * horizon > 1):
        return np.zeros(len(basis.Z), bool)  # growth can make any coupling matter

    modes = _modes_among(basis, basis.is_mode)
    rates = modes.rates(projection.Z)
    couplings = np.where(basis.blocks[:, None] == basis.blocks, 0, projection.Z)
    couplings[modes.first, modes.first] = projection.Z[modes.first, modes.first] - rates.real
    couplings[modes.first, modes.second] += np.where(
        modes.is_complex, projection.Z[modes.first, modes.second] - rates.imag, 0
    )

    # A coupling acts until the horizon, until both modes have died, or until they are out of step.
    lifetimes = 1 / np.maximum(1 / horizon, -basis.rates.real)
    gaps = np.abs(basis.rates[:, None] - basis.rates)
    gaps = np.where(basis.blocks[:, None] == basis.blocks, basis.rates.imag, gaps)
    durations = np.minimum(np.maximum(lifetimes[:, None], lifetimes), 2 / gaps)

    shapes = units[:, None] * basis.U
    gains = np.where(basis.is_mode, 1, 1 + _over_blocks(basis, np.abs(basis.Z).sum(axis=1)) * lifetimes)
    sizes = _over_blocks(basis, np.abs(shapes).max(axis=0))
    amplitudes = _over_blocks(basis, np.abs(projection.w))
    effects = (gains * sizes)[:, None] * np.abs(couplings) * durations * (gains * amplitudes)
    effects_by_block = np.bincount(basis.blocks, effects.sum(axis=0) + effects.sum(axis=1))

    swings = sizes * amplitudes * np.minimum(1, np.abs(basis.rates) * horizon)
    size = max(np.abs(dot(shapes, projection.w)).max(), swings[basis.is_mode].max(initial=0))
    order = np.argsort(effects_by_block)
    negligible = order[np.cumsum(effects_by_block[order]) <= _NEGLIGIBLE * size]
    return basis.is_mode & np.isin(basis.blocks, negligible)
