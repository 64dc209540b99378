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

# LAPACK has met a singular matrix or has not converged, or SciPy has met a matrix that is not finite.
BREAKDOWNS = (np.linalg.LinAlgError, ValueError)

WIDTHS = (1e-6, 1e-5, 1e-3, 3e-2)  # of the unit circle. Rounding splits a root of multiplicity m by eps^(1/m)
_CLUSTER = 3  # roots within this many widths of each other may be one
_SPLIT = 0.1  # and those within this many are first taken to be one
_WIDEST_SPLIT = 1e-5  # no double root is split further, even in a layer of a thousand sites
_DEFINITE = 1e-6  # an overlap that is singular to this share belongs to a band edge, whose modes are dependent
_ROUNDING = 8 * EPS  # of an entry of Λ
_SHORT = 4  # sites of a layer, up to which that holds
_JORDAN = 1e-11  # a singular value of Λ less its mean that is above this is a link in a Jordan chain
_RADIAL = 0.1  # a root that lies inside the circle by this share of its way from its cluster's centre has split off it


class Overlap(NamedTuple):
    S0: np.ndarray
    S1: np.ndarray


class Outgoing(NamedTuple):
    basis: np.ndarray
    channels: int  # how many of them propagate
    parts_a_cluster: bool = False  # whether some roots that were taken are close to some that were not


class Subspace(NamedTuple):
    basis: np.ndarray  # orthonormal
    step: np.ndarray  # Λ, which is triangular


class _Cluster(NamedTuple):
    """Λ, J and S on the subspace of some roots that are close together."""

    step: np.ndarray
    current: np.ndarray
    overlap: np.ndarray
    sites: int  # of a layer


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


def outgoing(V: np.ndarray, overlap: Overlap, form: SchurForm, width: float) -> Outgoing:
    """Roots within `width` of the unit circle are taken to be on it. If that is wrong, there may not be n modes."""
    moduli = np.abs(form.roots)
    parts = [_subspace(form, moduli < 1 - width).basis]
    channels = 0
    parts_a_cluster = False
    for basis, step in clusters(_subspace(form, np.abs(moduli - 1) <= width), _CLUSTER * width):
        here, ahead = np.split(basis, 2)
        flow = dot(here.conj().T, V, ahead)
        across = dot(here.conj().T, overlap.S1, ahead)
        cluster = _Cluster(
            step=step,
            current=1j * (flow - flow.conj().T),
            overlap=dot(here.conj().T, overlap.S0, here) + across + across.conj().T,
            sites=len(V),
        )
        chosen = _choose(cluster, width)
        parts.append(dot(basis, chosen.basis))
        channels += chosen.channels
        parts_a_cluster = parts_a_cluster or 0 < chosen.basis.shape[1] < len(step)
    return Outgoing(np.concatenate(parts, axis=1), channels, parts_a_cluster)


def _subspace(form: SchurForm, is_wanted: np.ndarray) -> Subspace:
    S, T, _, _, _, Z, count, *_ = lapack.ztgsen(is_wanted, form.S, form.T, form.Q, form.Z, ijob=0)
    step = scipy.linalg.solve_triangular(T[:count, :count], S[:count, :count], check_finite=False)
    return Subspace(Z[:, :count], step)


def clusters(circle: Subspace, distance: float) -> Iterator[Subspace]:
    roots = circle.step.diagonal()
    if len(roots) == 0:
        return
    count, labels = connected_components(np.abs(roots[:, None] - roots) <= distance)
    identity = np.eye(len(roots), dtype=complex)
    for label in range(count):
        step, turn, _, size, *_ = lapack.ztrsen(labels == label, circle.step, identity, job="N")
        yield Subspace(dot(circle.basis, turn[:, :size]), step[:size, :size])


def _choose(cluster: _Cluster, width: float) -> Outgoing:
    """The modes to take, in the cluster's coordinates."""
    size = len(cluster.step)
    count = int(np.sum(scipy.linalg.eigvalsh(cluster.current) > 0))
    if count in (0, size):
        return Outgoing(np.eye(size)[:, :count], count)
    modes = _at_a_crossing(cluster, count)
    if modes is None:
        modes = _at_a_multiple_root(cluster, split=min(_SPLIT * width, _WIDEST_SPLIT))
    if modes is None:
        modes = _by_a_small_eta(cluster, count)
    return modes


def _at_a_crossing(cluster: _Cluster, count: int) -> Outgoing | None:
    """Bands that cross are told apart by their velocities, if only rounding couples them."""
    step, current, overlap, sites = cluster
    if not scipy.linalg.eigvalsh(overlap)[0] > _DEFINITE * norm(HOST, overlap):
        return None
    _, modes = scipy.linalg.eigh(current, overlap)
    leaving = HOST.xp.linalg.qr(modes[:, -count:]).Q
    image = dot(step, leaving)
    coupling = norm(HOST, image - dot(leaving, dot(leaving.conj().T, image)))
    # Λ rounds by eps over the current, and a wave that is spread over a long layer has little of that.
    magnification = np.clip(1 / np.abs(scipy.linalg.eigvalsh(current)).min(), 1, max(1, sites / _SHORT))
    return Outgoing(leaving, count) if coupling <= len(step) * _ROUNDING * magnification else None


def _at_a_multiple_root(cluster: _Cluster, split: float) -> Outgoing | None:
    """A band edge gives its standing mode, and the other modes go by their velocity. Rounding may `split` it."""
    step, current, overlap, _ = cluster
    size = len(step)
    spread = step - np.trace(step) / size * np.eye(size)
    left, values, right = scipy.linalg.svd(spread)
    edges = int(np.sum(values > _JORDAN))
    is_nilpotent = norm(HOST, dot(spread, spread)) <= split**2 * values[0] + _JORDAN**2
    if 2 * edges > size or not is_nilpotent:
        return None
    standing = left[:, :edges]
    if 2 * edges == size:
        return Outgoing(standing, 0)

    chains = np.concatenate([standing, right[:edges].conj().T], axis=1)
    rest = HOST.xp.linalg.qr(chains, mode="complete").Q[:, 2 * edges :]
    weighed = dot(standing.conj().T, overlap)
    rest = rest - dot(standing, linsolve(dot(weighed, standing), dot(weighed, rest)))
    velocities, modes = scipy.linalg.eig(dot(rest.conj().T, current, rest), dot(rest.conj().T, overlap, rest))
    moving = dot(rest, modes[:, velocities.real > 0])
    return Outgoing(np.concatenate([standing, moving], axis=1), moving.shape[1])


def _by_a_small_eta(cluster: _Cluster, count: int) -> Outgoing:
    """Distinct roots close together. An eta just above rounding orders them by modulus."""
    size = len(cluster.step)
    pull = linsolve(cluster.current, cluster.overlap)
    eta = _ROUNDING / min(1.0, float(norm(HOST, pull)))
    form, turn = scipy.linalg.schur(dot(cluster.step, np.eye(size) - eta * pull), output="complex")
    roots = form.diagonal()
    is_chosen = np.argsort(np.argsort(np.abs(roots))) < count
    is_moving = 1 - np.abs(roots) < _RADIAL * np.abs(roots - roots.mean())
    _, ordered, *_ = lapack.ztrsen(is_chosen, form, turn, job="N")
    return Outgoing(ordered[:, :count], int(np.sum(is_chosen & is_moving)))
