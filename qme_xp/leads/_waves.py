"""The Bloch waves among a lead's retarded modes, with their momenta and velocities. This only proposes them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from qme_backends import HOST

from .._linalg import EPS, dot, norm_inf
from ._check import BACKWARD, RESOLUTIONS
from ._check_modes import DEGENERATE, Retarded, Waves
from ._check_subspace import Cell
from ._modes import Subspace, clusters
from ._velocity import Overlap, of_one_velocity

_ON_THE_CIRCLE = 1e-12  # the vectors of a root that is further off, beside a band edge, are found anew
_NULL = 1e-11  # an eigenvalue of the scaled H(k) − E S(k) that is below this is zero


class _Wave(NamedTuple):
    momentum: float
    vector: np.ndarray  # of length one
    current: float


def bloch_waves(cell: Cell, overlap: Overlap, modes: Retarded, channels: int) -> Waves:
    """By ascending momentum, and then velocity. The overlaps are in the cell's units."""
    moving = [wave for wave in _undamped(cell, overlap, modes) if wave.current > 0]
    strongest = sorted(moving, key=lambda wave: -wave.current)[:channels]
    momenta = np.array([wave.momentum for wave in strongest], float)
    vectors = np.array([wave.vector for wave in strongest], complex).reshape(len(strongest), len(cell.B)).T
    phases = np.exp(1j * momenta)
    vectors = _of_unit_current(cell.V, vectors, phases)
    densities = np.sum(vectors.conj() * (dot(overlap.S0, vectors) + dot(2 * overlap.S1, vectors) * phases), axis=0).real
    velocities = 1 / densities
    order = np.lexsort((velocities, momenta))
    return Waves(momenta[order], velocities[order], vectors[:, order])


def _undamped(cell: Cell, overlap: Overlap, modes: Retarded) -> Iterator[_Wave]:
    """At each momentum, the waves that diagonalise the velocity. The standing wave of a band edge is among them."""
    form, turn = scipy.linalg.schur(modes.step, output="complex")
    is_undamped = np.abs(form.diagonal()) > 1 - max(RESOLUTIONS) / 2
    form, turn, _, count, *_ = lapack.ztrsen(is_undamped, form, turn, job="N")
    circle = Subspace(dot(modes.here, turn[:, :count]), form[:count, :count])
    for cluster in clusters(circle, DEGENERATE):
        root = cluster.step.diagonal().mean()
        phase = root / abs(root)
        basis = HOST.xp.linalg.qr(cluster.basis).Q
        if abs(root - phase) > _ON_THE_CIRCLE:
            basis = _nearest_null_vectors(cell.V * phase + cell.B + cell.C / phase, basis)
        waves, currents = of_one_velocity(cell.V, overlap, basis, phase)
        for wave, current in zip(waves.T, currents.tolist(), strict=True):
            yield _Wave(float(np.angle(phase)), wave, current)


def _nearest_null_vectors(H: np.ndarray, basis: np.ndarray) -> np.ndarray:
    values, vectors = HOST.xp.linalg.eigh(H)
    count = max(basis.shape[1], int(np.sum(np.abs(values) < _NULL)))
    null = vectors[:, np.argsort(np.abs(values))[:count]]
    return dot(null, HOST.xp.linalg.qr(dot(null.conj().T, basis)).Q)


def _of_unit_current(V: np.ndarray, vectors: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """Rounding mixes waves of nearly one momentum. Gram and Schmidt's process in the current parts them again."""
    if len(phases) == 0:
        return vectors
    flow = dot(vectors.conj().T, V, vectors) * phases
    current = 1j * (flow - flow.conj().T)
    is_rounding = np.abs(current) < BACKWARD / 4 * EPS * norm_inf(HOST, V)
    np.fill_diagonal(is_rounding, False)
    factor = scipy.linalg.cholesky(np.where(is_rounding, 0, current), lower=True)
    return dot(vectors, HOST.inv(factor).conj().T)
