"""The outgoing waves at a multiple root on the unit circle, where bands cross or have an edge.

Every choice among them that carries current outward solves the equation, but only one is the limit from eta > 0. With
Φ a basis of the null space of H(k) − E S(k), it is spanned by eigenvectors of the velocity operator: those of
Φᴴ (H′ − E S′) Φ against Φᴴ S Φ whose velocity is positive, or zero as at a band edge.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from qme_backends import HOST

from .._linalg import EPS, dot, norm_inf
from ._check_subspace import Cell

_ROUNDING = 4 * EPS  # of H(k) − E S(k), relative to its terms
_SPLIT = math.sqrt(EPS) / 4  # bands whose roots are nearer than this cross. Their waves change by as little in between
_STANDING = 1024 * math.sqrt(EPS)  # of the hopping: the most current that rounding can give a standing wave


class Overlap(NamedTuple):
    S0: np.ndarray
    S1: np.ndarray


class Outgoing(NamedTuple):
    basis: np.ndarray  # each column is a wave on one layer, above the same wave on the next
    channels: int  # how many of them propagate
    parts_a_cluster: bool = False  # whether some roots that were taken are close to some that were not


def at_a_multiple_root(cell: Cell, overlap: Overlap, roots: np.ndarray) -> Outgoing | None:
    """None unless these computed roots are one root to rounding, with a wave for each or a parabolic edge for two."""
    centre = roots.mean()
    z = centre / abs(centre)
    hopping = norm_inf(HOST, cell.V)
    rounding = _ROUNDING * (2 * hopping + norm_inf(HOST, cell.B))
    H = cell.V * z + cell.B + cell.C / z
    levels, vectors = HOST.xp.linalg.eigh(H)
    null = vectors[:, np.abs(levels) <= rounding + 2 * hopping * min(np.abs(roots - centre).max(), _SPLIT)]
    edges = len(roots) - null.shape[1]
    if not 0 <= edges <= null.shape[1]:
        return None

    waves, currents = of_one_velocity(cell.V, overlap, null, z)
    is_standing = np.argsort(np.argsort(np.abs(currents))) < edges
    is_moving = ~is_standing & (currents > 0)
    is_outgoing = is_standing | is_moving

    # Waves that go one way may mix, since all of them are taken or none.
    may_mix = ~is_standing & ~is_standing[:, None] & (is_moving == is_moving[:, None])
    allowed = rounding + np.where(may_mix, _SPLIT * np.sqrt(np.abs(np.outer(currents, currents))), 0)
    are_null = np.all(np.abs(dot(waves.conj().T, H, waves)) <= allowed)
    if not (are_null and np.all(np.abs(currents[is_standing]) <= _STANDING * hopping)):
        return None
    chosen = waves[:, is_outgoing]
    return Outgoing(np.concatenate([chosen, z * chosen]), channels=int(is_moving.sum()))


def of_one_velocity(V: np.ndarray, overlap: Overlap, basis: np.ndarray, z: complex) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvectors of the velocity operator on waves that share the root z, of length one, and their currents."""
    flow = dot(basis.conj().T, V, basis) * z
    across = dot(basis.conj().T, overlap.S1, basis) * z
    current = 1j * (flow - flow.conj().T)
    density = dot(basis.conj().T, overlap.S0, basis) + across + across.conj().T
    _, mixtures = scipy.linalg.eigh(current, density)
    mixtures /= np.linalg.norm(mixtures, axis=0)
    return dot(basis, mixtures), np.sum(mixtures.conj() * dot(current, mixtures), axis=0).real
