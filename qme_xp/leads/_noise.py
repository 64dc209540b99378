"""Blocks that are Hermitian only to the digits of a file.

What they lack acts as a gain or a loss. A gain above eta turns outgoing modes into incoming ones, however small it is,
so it is taken off. An absorbing potential has no gain, and stays.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from qme_backends import Array, Backend

from .._batch import harmless_unless
from .._linalg import adjoint, each, epsilon, full, norm_inf, off_diagonal, row_sums, scalars
from ._arguments import Energies
from ._layers import Layers

NOISE = 1e-6  # of the couplings: files from DFT codes hold six to eight digits
_ROUNDINGS = 4  # of a row's sum, by which products leave a matrix not quite Hermitian
_TOO_WEAK = 256  # a loss of so few roundings opens no gap, so at eta = 0 it stands for the limit
_SPREAD = 1024  # noise seldom has a loss this many times its largest gain
_HIDDEN = 16  # a gain this far below eta changes no mode's direction, so the blocks are left as they are
_ENTRIES = (-2, -1)  # the axes of one matrix


class Cleaned(NamedTuple):
    block: Array
    is_hermitian: Array  # up to rounding
    has_gain: Array  # beyond noise


class CleanLead(NamedTuple):
    layers: Layers
    can_propagate: Array  # eta is zero, and nothing absorbs
    has_gain: Array  # eta is zero, and a gain is left


def cleaned(be: Backend, layers: Layers, energies: Energies, *, is_orthogonal: bool, is_eager: bool) -> CleanLead:
    """An eager call raises if a gain is left where eta is zero."""
    eta = be.detach(energies.eta)
    hamiltonian = _cleaned_hamiltonian(be, layers, eta, is_eager=is_eager)
    layers = layers._replace(H0=hamiltonian.block)
    overlap = None
    if not is_orthogonal:
        overlap = _cleaned_overlap(be, layers.S0, be.detach(energies.real), eta, is_eager=is_eager)
        layers = layers._replace(S0=overlap.block)
    if energies.known_eta is not None and not energies.touch_the_axis:
        nowhere = full(be, (), False, be.xp.bool)
        return CleanLead(layers, can_propagate=nowhere, has_gain=nowhere)

    is_real = eta == 0 if energies.known_eta is None else be.asarray(np.asarray(energies.known_eta == 0))
    has_gain = hamiltonian.has_gain if overlap is None else hamiltonian.has_gain | overlap.has_gain
    if is_eager:
        if overlap is not None:
            _forbid_gain(be, "S0", is_real & overlap.has_gain, "")
        _forbid_gain(be, "H0", is_real & hamiltonian.has_gain, ", or else only absorb")
    return CleanLead(layers, can_propagate=is_real & hamiltonian.is_hermitian, has_gain=is_real & has_gain)


def _forbid_gain(be: Backend, name: str, has_gain: Array, alternative: str) -> None:
    if bool(be.xp.any(has_gain)):
        raise ValueError(
            f"{name} must be Hermitian at eta = 0, where modes are chosen by their velocity{alternative}. "
            f"It is further from that than the {NOISE:g} of its couplings that would be taken for noise"
        )


def _cleaned_hamiltonian(be: Backend, layers: Layers, eta: Array, *, is_eager: bool) -> Cleaned:
    """For each eta and each lead. The flags say nothing if eta hides what H0 lacks."""
    xp = be.xp
    H0 = be.detach(layers.H0)
    K = _skew_part(be, H0)
    is_weak = xp.all(xp.abs(K) <= _TOO_WEAK * _rounding(be, H0), axis=_ENTRIES)
    is_the_limit = (eta == 0) & is_weak
    matters = (_HIDDEN * norm_inf(be, K) > eta) & ~is_the_limit
    as_given = Cleaned(H0, is_hermitian=scalars(be, H0, True, xp.bool), has_gain=scalars(be, H0, False, xp.bool))
    if is_eager and not bool(xp.any(matters)):
        return as_given._replace(block=layers.H0)

    ever_matters = matters if eta.ndim == 0 else xp.any(matters, axis=0)
    found = be.repair(ever_matters, partial(_without_noise, be), (H0, be.detach(layers.H1), K), as_given)
    return Cleaned(
        block=_replaced(be, matters, layers.H0, found.block),
        is_hermitian=found.is_hermitian | ~matters,
        has_gain=found.has_gain & matters,
    )


def _without_noise(be: Backend, H0: Array, H1: Array, K: Array) -> Cleaned:
    xp = be.xp
    couplings = xp.max(xp.maximum(xp.abs(off_diagonal(be, H0)), xp.abs(H1)), axis=_ENTRIES)
    limit = _noise_level(be, H0) * couplings
    values, vectors = xp.linalg.eigh(K)
    gain = values[..., -1]
    has_gain = gain > limit + _ROUNDINGS * epsilon(be, K) * norm_inf(be, K)
    largest_noise = xp.minimum(_SPREAD * xp.abs(gain), limit)
    is_noise = (xp.abs(values) <= largest_noise[..., None]) & ((gain > 0) & ~has_gain)[..., None]
    weights = xp.astype(xp.where(is_noise, values, 0.0), K.dtype)
    noise = be.matmul(vectors * weights[..., None, :], adjoint(be, vectors))
    is_hermitian = xp.all(is_noise, axis=-1)
    return Cleaned(xp.where(each(is_hermitian), _hermitian_part(be, H0), H0 - 1j * noise), is_hermitian, has_gain)


def _cleaned_overlap(be: Backend, S0: Array, energy: Array, eta: Array, *, is_eager: bool) -> Cleaned:
    """An overlap absorbs nothing. What it lacks counts times the energy, with either sign."""
    xp = be.xp
    given = be.detach(S0)
    lack = norm_inf(be, _skew_part(be, given))
    is_noise = lack <= _noise_level(be, S0) * norm_inf(be, given)
    is_hidden = (_HIDDEN * lack * xp.abs(energy) < eta) | (lack == 0)
    matters = is_noise & ~is_hidden
    stays = is_eager and not bool(xp.any(matters))
    block = S0 if stays else _replaced(be, matters, S0, _hermitian_part(be, given))
    return Cleaned(block, is_hermitian=is_noise, has_gain=~is_noise)


def _replaced(be: Backend, matters: Array, given: Array, clean: Array) -> Array:
    """The block gains the axis of the energies, as it may differ between them."""
    return harmless_unless(be, ~matters, be.xp.broadcast_to(given, (*matters.shape, *given.shape[-2:])), clean)


def _noise_level(be: Backend, M: Array) -> float:
    return max(NOISE, _ROUNDINGS * math.sqrt(M.shape[-1]) * epsilon(be, M))


def _hermitian_part(be: Backend, M: Array) -> Array:
    return M / 2 + adjoint(be, M) / 2


def _skew_part(be: Backend, M: Array) -> Array:
    """The Hermitian K of M = H + i K, with zeros where it is only rounding."""
    xp = be.xp
    K = (M - adjoint(be, M)) * -0.5j
    return xp.where(xp.abs(K) <= _ROUNDINGS * _rounding(be, M), 0.0, K)


def _rounding(be: Backend, M: Array) -> Array:
    """For each entry, eps times the geometric mean of the sizes of its row and its column."""
    sizes = row_sums(be, be.xp.abs(M)) ** 0.5
    return epsilon(be, M) * sizes[..., None] * sizes[..., None, :]
