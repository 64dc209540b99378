"""Blocks that are Hermitian only to the digits of a file.

What they lack acts as a gain or a loss. A gain above eta turns outgoing modes into incoming ones, however small it is,
so it is taken off. An absorbing potential has no gain, and stays.
"""

import math
from typing import NamedTuple

from qme_backends import Array, Backend

from .._linalg.dtypes import epsilon
from .._linalg.failed import harmless_unless
from .._linalg.matrix import off_diagonal
from ._layers import Layers

NOISE = 1e-6  # of the couplings: files from DFT codes hold six to eight digits
_ROUNDINGS = 4  # of a row's sum, by which products leave a matrix not quite Hermitian
_TOO_WEAK = 256  # a loss of so few roundings opens no gap, so at eta = 0 it stands for the limit
_SPREAD = 1024  # noise seldom has a loss this many times its largest gain
_HIDDEN = 16  # a gain this far below eta changes no mode's direction, so the blocks are left as they are


class Cleaned(NamedTuple):
    block: Array
    is_hermitian: Array  # up to rounding
    has_gain: Array  # beyond noise


def cleaned_hamiltonian(be: Backend, layers: Layers, eta: Array) -> Cleaned:
    """The flags say nothing if eta hides what H0 lacks."""
    xp = be.xp
    H0 = be.detach(layers.H0)
    K = _skew_part(be, H0)

    def clean(H0: Array, H1: Array, K: Array) -> Cleaned:
        couplings = xp.maximum(xp.max(xp.abs(off_diagonal(be, H0))), xp.max(xp.abs(H1)))
        limit = _noise_level(be, H0) * couplings
        values, vectors = be.eigh(K)
        gain = values[-1]
        has_gain = gain > limit + _ROUNDINGS * epsilon(be, K) * be.norm_inf(K)
        is_noise = (xp.abs(values) <= xp.minimum(_SPREAD * xp.abs(gain), limit)) & (gain > 0) & ~has_gain
        noise = be.matmul(vectors * xp.astype(xp.where(is_noise, values, 0.0), K.dtype), be.adjoint(vectors))
        is_hermitian = xp.all(is_noise)
        return Cleaned(xp.where(is_hermitian, _hermitian_part(be, H0), H0 - 1j * noise), is_hermitian, has_gain)

    is_the_limit = (eta == 0) & xp.all(xp.abs(K) <= _TOO_WEAK * _rounding(be, H0))
    matters = (_HIDDEN * be.norm_inf(K) > eta) & ~is_the_limit
    as_given = Cleaned(H0, is_hermitian=~matters, has_gain=be.full((), False, xp.bool))
    found = be.repair(matters, clean, (H0, be.detach(layers.H1), K), as_given)
    return found._replace(block=harmless_unless(be, ~matters, layers.H0, found.block))


def cleaned_overlap(be: Backend, S0: Array, energy: Array, eta: Array) -> Cleaned:
    """An overlap absorbs nothing. What it lacks counts times the energy, with either sign."""
    xp = be.xp
    given = be.detach(S0)
    lack = be.norm_inf(_skew_part(be, given))
    is_noise = lack <= _noise_level(be, S0) * be.norm_inf(given)
    is_hidden = (_HIDDEN * lack * xp.max(xp.abs(energy)) < eta) | (lack == 0)
    block = harmless_unless(be, is_hidden | ~is_noise, S0, _hermitian_part(be, given))
    return Cleaned(block, is_hermitian=is_noise, has_gain=~is_noise)


def _noise_level(be: Backend, M: Array) -> float:
    return max(NOISE, _ROUNDINGS * math.sqrt(M.shape[-1]) * epsilon(be, M))


def _hermitian_part(be: Backend, M: Array) -> Array:
    return M / 2 + be.adjoint(M) / 2


def _skew_part(be: Backend, M: Array) -> Array:
    """The Hermitian K of M = H + i K, with zeros where it is only rounding."""
    xp = be.xp
    K = (M - be.adjoint(M)) * -0.5j
    return xp.where(xp.abs(K) <= _ROUNDINGS * _rounding(be, M), 0.0, K)


def _rounding(be: Backend, M: Array) -> Array:
    """For each entry, eps times the geometric mean of the sizes of its row and its column."""
    sizes = be.row_sums(be.xp.abs(M)) ** 0.5
    return epsilon(be, M) * sizes[:, None] * sizes
