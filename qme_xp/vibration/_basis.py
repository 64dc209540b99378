"""A real basis for the motions of a system: its modes where they are independent, and Schur vectors where not."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from qme_backends import HOST

from .._linalg import dot, ldexp, linsolve, sorted_qz, unit_columns
from .._roots import Pairs, Quadratic, Spectrum
from .._solvent import companion

_BAND_RATIO = 64  # of the moduli within which one Schur form is accurate
_LEAST_GAP = 1.01  # a band is not cut between moduli that are closer: rounding may have split one root that far
_BELOW_NEXT = 8  # the Schur form of the rigid-body modes is taken this far below the first flexible one


class Basis(NamedTuple):
    """M U Z² + D U Z + K U ≈ 0, with Z block diagonal."""

    U: np.ndarray
    Z: np.ndarray
    rates: np.ndarray  # for each column, its root in the upper half plane; in a Schur block, one of the block's
    blocks: np.ndarray  # for each column, a number that those of its block share
    is_mode: np.ndarray  # whether its block is a real mode, or the real and the imaginary part of a complex one
    rigid: int  # how many of the first columns are null vectors of K


class _Block(NamedTuple):
    U: np.ndarray
    Z: np.ndarray
    rates: np.ndarray
    is_mode: bool


def basis_of(system: Quadratic, spectrum: Spectrum, horizon: float, worst_condition: float) -> Basis:
    """For times up to the horizon, with the modes of each band whose condition is below the worst. LAPACK may raise."""
    pairs = Pairs(spectrum.values, spectrum.vectors).take(np.isfinite(spectrum.values))
    rigid_shapes = np.unique(pairs.vectors[:, pairs.values == 0].real, axis=1)
    # Modes that are slower than the horizon cannot be told apart by then.
    moduli = np.maximum(np.abs(pairs.values), 1 / horizon)
    blocks = []
    for band in _bands(moduli, 0, len(moduli)):
        own = pairs.take(band)
        scale = _scale_of(np.sqrt(moduli[band.start]) * np.sqrt(moduli[band.stop - 1]))
        if _condition(system, own, scale) < worst_condition:
            blocks += _modes(own)
            continue
        if band.stop < len(moduli) and moduli[band.stop - 1] == 1 / horizon:
            scale = max(scale, _scale_of(moduli[band.stop] / _BELOW_NEXT))  # or K's rounding would swamp M
        U, Z = _schur_block(system, band, scale, rigid_shapes if band.start == 0 else rigid_shapes[:, :0])
        blocks.append(_Block(U, Z, own.values, is_mode=False))

    widths = [len(block.Z) for block in blocks]
    return Basis(
        U=np.concatenate([block.U for block in blocks], axis=1),
        Z=scipy.linalg.block_diag(*(block.Z for block in blocks)),
        rates=np.concatenate([block.rates.real + 1j * np.abs(block.rates.imag) for block in blocks]),
        blocks=np.repeat(np.arange(len(blocks)), widths),
        is_mode=np.repeat([block.is_mode for block in blocks], widths),
        rigid=rigid_shapes.shape[1],
    )


def _scale_of(modulus: float) -> int:
    return round(np.log2(modulus))


def _bands(moduli: np.ndarray, start: int, stop: int) -> list[slice]:
    """These places of the ascending moduli, cut at their widest gaps."""
    gaps = moduli[start + 1 : stop] / moduli[start : stop - 1]
    if moduli[stop - 1] <= _BAND_RATIO * moduli[start] or gaps.max() < _LEAST_GAP:
        return [slice(start, stop)]
    cut = start + 1 + int(gaps.argmax())
    return _bands(moduli, start, cut) + _bands(moduli, cut, stop)


def _condition(system: Quadratic, pairs: Pairs, scale: int) -> float:
    """Of the modes as states, of a displacement and a velocity."""
    shapes = unit_columns(pairs.vectors, -system.scaling_at(scale).columns)
    states = unit_columns(np.r_[shapes, shapes * ldexp(pairs.values, -scale)])
    parts = np.where(pairs.values.imag < 0, states.imag, states.real)
    is_paired = np.sum(pairs.values.imag < 0) == np.sum(pairs.values.imag > 0)
    if not (is_paired and np.isfinite(parts).all()):
        return np.inf
    values = scipy.linalg.svdvals(parts, check_finite=False)
    return float(values[0] / values[-1])


def _modes(pairs: Pairs) -> list[_Block]:
    blocks = []
    for z, x in zip(pairs.values, pairs.vectors.T, strict=True):
        if z.imag == 0:
            blocks.append(_Block(x.real[:, None], np.array([[z.real]]), np.array([z]), is_mode=z != 0))
        elif z.imag > 0:
            rotation = np.array([[z.real, z.imag], [-z.imag, z.real]])
            blocks.append(_Block(np.c_[x.real, x.imag], rotation, np.array([z, z]), is_mode=True))
    return blocks


def _schur_block(system: Quadratic, band: slice, scale: int, rigid_shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """U and Z for the roots at those places in the order of moduli. The rigid shapes are its first columns."""
    local = system.at(scale)
    count = band.stop - band.start

    def is_in_band(roots: np.ndarray) -> np.ndarray:
        order = np.argsort(np.abs(roots), kind="stable")
        return np.isin(np.arange(len(order)), order[band])

    S, T, _, right, _ = sorted_qz(*companion(*local.coefficients), is_in_band)
    Z = linsolve(T[:count, :count], S[:count, :count])
    U = right[: system.order, :count]

    rigid = rigid_shapes.shape[1]
    if rigid > 0:
        # Turn the basis so that it starts with the states at rest, and make those exact.
        shapes = unit_columns(rigid_shapes, -local.scaling.columns)
        turn, triangle = HOST.xp.linalg.qr(dot(U.T, shapes), mode="complete")
        Z = dot(turn.T, Z, turn)
        U = dot(U, turn)
        Z[:, :rigid] = 0
        U[:, :rigid] = dot(shapes, HOST.inv(triangle[:rigid]))
    columns = local.scaling.columns
    return ldexp(U, (columns - columns.max())[:, None]), ldexp(Z, scale)
