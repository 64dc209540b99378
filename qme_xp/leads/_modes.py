"""Choose a lead's outgoing modes at a real energy. This only proposes them.

They are those inside the unit circle, and those on it that carry current into the lead. On the invariant subspace of
a cluster of roots the current is a Hermitian form J, whose positive eigenvalues count the modes to take. A small eta
would change the cluster's matrix Λ to Λ (I − eta J⁻¹ S), with S the overlap, and that tells which.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from qme_backends import HOST

from .. import _crossovers as crossovers
from .._linalg import EPS, dot, linsolve, norm, quotient
from .._solvent import SchurForm, companion, equation, inverted_schur
from ._check_subspace import Cell
from ._velocity import Outgoing, Overlap, at_a_multiple_root

# LAPACK has met a singular matrix or has not converged, or SciPy has met a matrix that is not finite.
BREAKDOWNS = (np.linalg.LinAlgError, ValueError)

WIDTHS = (1e-6, 1e-5, 1e-3, 3e-2)  # of the unit circle. Rounding splits a root of multiplicity m by eps^(1/m)
_CLUSTER = 3  # roots within this many widths of each other may be one
_ROUNDING = 8 * EPS  # of an entry of Λ, at the first width. A wider circle allows for more, in proportion
_RADIAL = 0.1  # a root that lies inside the circle by this share of its way from its cluster's centre has split off it


class Subspace(NamedTuple):
    basis: np.ndarray  # orthonormal
    step: np.ndarray  # Λ, which is triangular


def schur_forms(V: np.ndarray, B: np.ndarray, C: np.ndarray) -> Iterator[tuple[SchurForm, float]]:
    """The forms to try, cheapest first and in no order, each with a width of the unit circle."""
    if len(B) >= crossovers.SCHUR_MIN_ORDER:
        form = inverted_schur(equation(HOST, V, B, C), is_ordered=False)
        if form is not None:
            yield form, WIDTHS[0]  # the others are for multiple roots, which need QZ
    S, T, Q, Z = scipy.linalg.qz(*companion(V, B, C), output="complex", check_finite=False)
    form = SchurForm(S, T, Q, Z, quotient(S.diagonal(), T.diagonal()))
    for width in WIDTHS:
        yield form, width


def outgoing(V: np.ndarray, overlap: Overlap, form: SchurForm, width: float, cell: Cell | None = None) -> Outgoing:
    """Roots within `width` of the unit circle are taken to be on it. If that is wrong, there may not be n modes.

    A multiple root needs the lead's `cell`.
    """
    moduli = np.abs(form.roots)
    rounding = _ROUNDING * width / WIDTHS[0]
    parts = [Outgoing(_subspace(form, moduli < 1 - width).basis, channels=0)]
    for cluster in clusters(_subspace(form, np.abs(moduli - 1) <= width), _CLUSTER * width):
        parts.append(_choose(V, overlap, cluster, cell, rounding))
    return Outgoing(
        basis=np.concatenate([part.basis for part in parts], axis=1),
        channels=sum(part.channels for part in parts),
        parts_a_cluster=any(part.parts_a_cluster for part in parts),
    )


def _subspace(form: SchurForm, is_wanted: np.ndarray) -> Subspace:
    S, T, _, _, _, Z, count, *_ = lapack.ztgsen(is_wanted, form.S, form.T, form.Q, form.Z, ijob=0)
    step = scipy.linalg.solve_triangular(T[:count, :count], S[:count, :count], check_finite=False)
    return Subspace(Z[:, :count], step)


def clusters(circle: Subspace, distance: float) -> Iterator[Subspace]:
    roots = circle.step.diagonal()
    is_near = np.abs(roots[:, None] - roots) <= distance
    are_apart = is_near.sum() <= len(roots)  # as is usual, and the search of a graph costs more than a small QZ
    count, labels = (len(roots), np.arange(len(roots))) if are_apart else connected_components(is_near)
    identity = np.eye(len(roots), dtype=complex)
    for label in range(count):
        step, turn, _, size, *_ = lapack.ztrsen(labels == label, circle.step, identity, job="N")
        yield Subspace(dot(circle.basis, turn[:, :size]), step[:size, :size])


def _choose(V: np.ndarray, overlap: Overlap, cluster: Subspace, cell: Cell | None, rounding: float) -> Outgoing:
    basis, step = cluster
    here = basis[: len(V)]
    ahead = basis[len(V) :]
    flow = dot(here.conj().T, V, ahead)
    current = 1j * (flow - flow.conj().T)
    count = int(np.count_nonzero(lapack.zheev(current, compute_v=False)[0] > 0))
    if count in (0, len(step)):
        return Outgoing(basis[:, :count], count)

    modes = None if cell is None else at_a_multiple_root(cell, overlap, step.diagonal())
    if modes is None:
        across = dot(here.conj().T, overlap.S1, ahead)
        density = dot(here.conj().T, overlap.S0, here) + across + across.conj().T
        modes = _by_a_small_eta(cluster, linsolve(current, density), count, rounding)
    return modes._replace(parts_a_cluster=True)


def _by_a_small_eta(cluster: Subspace, pull: np.ndarray, count: int, rounding: float) -> Outgoing:
    """Distinct roots close together. An eta just above rounding orders them by modulus. `pull` is J⁻¹ S."""
    eta = rounding / min(1.0, float(norm(HOST, pull)))
    form, turn = scipy.linalg.schur(dot(cluster.step, np.eye(len(pull)) - eta * pull), output="complex")
    roots = form.diagonal()
    is_chosen = np.argsort(np.argsort(np.abs(roots))) < count
    is_moving = 1 - np.abs(roots) < _RADIAL * np.abs(roots - roots.mean())
    _, ordered, *_ = lapack.ztrsen(is_chosen, form, turn, job="N")
    return Outgoing(dot(cluster.basis, ordered[:, :count]), int(np.sum(is_chosen & is_moving)))
