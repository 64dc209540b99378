"""The equation of motion, projected on a basis of its own modes.

The basis only has to be roughly right. Its residual is found exactly and goes into the projected equation, which is
then exact if M is regular. That keeps the slow modes of a stiff system, whose strain is far below the rounding of K x.
"""

from typing import NamedTuple

import numpy as np

from qme_backends import HOST

from .._accuracy.motion import Start
from .._equation.motion import Motion
from .._linalg.dtypes import EPS
from .._linalg.exact import exact_product
from .._linalg.levelling import exponents, levelling, no_shifts, shifted
from ._basis import Basis

_NEGLIGIBLE = 2.0**-34  # the share of the motion that all neglected couplings may have, a thousandth of the promise


class Projection(NamedTuple):
    """x(t) = U exp(Z t) w, where Z is the basis's own but for small couplings."""

    basis: Basis
    Z: np.ndarray
    w: np.ndarray
    doubt: np.ndarray  # what rounding may have done to w


def project(start: Start, right: Basis, left: Basis) -> Projection:
    """`left` is a basis of the transposed system. LAPACK may raise."""
    M, D, K = start.system.coefficients
    U = right.U
    Z = right.Z
    Y = left.U.T
    ZY = left.Z.T @ Y

    # The functional (Zₗ Y M + Y D) x + Y M v sees the finite modes of a state, and nothing that a constraint forbids.
    MU = _exactly(M, U)
    damped = _exactly(D, U) + MU @ Z
    gram = ZY @ MU + Y @ damped
    shifts = levelling(exponents(gram), no_shifts(len(gram)))
    inverse = shifted(np.linalg.inv(shifted(gram, shifts.of_entries)), shifts.of_entries.T)

    residual = damped @ Z + _exactly(K, U)
    residual[:, : right.rigid] = 0  # there it is the rounding of K, which must not make a free body drift
    Z = Z - inverse @ (Y @ residual)

    Mx, Mv = _exactly(M, np.c_[start.x0, start.v0]).T
    (Dx,) = _exactly(D, start.x0[:, None]).T
    seen = ZY @ Mx + Y @ (Dx + Mv)
    w = inverse @ seen
    w += inverse @ (seen - gram @ w)
    terms = np.abs(ZY) @ np.abs(Mx) + np.abs(Y) @ (np.abs(Dx) + np.abs(Mv))
    return Projection(right, Z, w, doubt=EPS * np.abs(inverse) @ (terms + np.abs(gram) @ np.abs(w)))


def _exactly(N: np.ndarray, X: np.ndarray) -> np.ndarray:
    return exact_product(HOST, np.zeros_like(X), [(N, X)])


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
    is_single = _is_single(projection, units, horizon)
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

    def over_blocks(values: np.ndarray) -> np.ndarray:
        return np.bincount(basis.blocks, values)[basis.blocks]

    shapes = units[:, None] * basis.U
    gains = np.where(basis.is_mode, 1, 1 + over_blocks(np.abs(basis.Z).sum(axis=1)) * lifetimes)
    sizes = over_blocks(np.abs(shapes).max(axis=0))
    amplitudes = over_blocks(np.abs(projection.w))
    effects = (gains * sizes)[:, None] * np.abs(couplings) * durations * (gains * amplitudes)
    effects_by_block = np.bincount(basis.blocks, effects.sum(axis=0) + effects.sum(axis=1))

    swings = sizes * amplitudes * np.minimum(1, np.abs(basis.rates) * horizon)
    size = max(np.abs(shapes @ projection.w).max(), swings[basis.is_mode].max(initial=0))
    order = np.argsort(effects_by_block)
    negligible = order[np.cumsum(effects_by_block[order]) <= _NEGLIGIBLE * size]
    return basis.is_mode & np.isin(basis.blocks, negligible)
