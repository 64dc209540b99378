"""The checks of what is computed for a lead: T and g are each to be right in the Frobenius norm, as X is."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from qme_backends import HOST, Array, Backend

from .._batch import Demand, Status, judge, succeeded
from .._linalg import (
    EPS,
    dot,
    each,
    epsilon,
    eye,
    norm,
    norm_inf,
    power_of_two,
    probes,
    relative,
    row_sums,
    stacked_like,
)
from .._solvent import Problem, equation, residual_of
from ._check_subspace import Cell, Estimated, estimate_error
from ._velocity import Outgoing, Overlap, at_a_multiple_root

# Rounding splits a double root by √eps times a number that grows with the length of a layer. Roots that are nearer than
# one of the first two of these may be one. If they are not, Newton's method has to tell them apart, down to the third.
RESOLUTIONS = (64 * math.sqrt(EPS), 1024 * math.sqrt(EPS), 4096 * EPS)
BACKWARD = 128  # roundings of the scaled blocks, by which the modes of such roots may miss their equation
_POLE = 100  # a g this many roundings of n terms from infinity has a pole
FLUX_NOISE = 8  # times the error of the modes: a current below that may be none
_DEVIATIONS = 4  # of the rounding errors, taken as independent, that an estimate allows for


class Surface(NamedTuple):
    """The check's verdict on a lead at one energy. The matrices are in the caller's units, and NaN after a failure."""

    T: Array
    g: Array
    channels: Array
    status: Array


class Count(NamedTuple):
    """Bounds on the channels. They differ only within rounding of a band edge or a crossing."""

    least: int
    most: int

    def nearest(self, proposed: int) -> int:
        return min(max(proposed, self.least), self.most)


def refused(n: int, status: Status) -> Surface:
    nothing = np.full((n, n), complex(math.nan, math.nan))
    return Surface(nothing, nothing, channels=0, status=np.int32(status))


def judge_outgoing(cell: Cell, overlap: Overlap, modes: Outgoing) -> Surface:
    """At a real energy. The `channels` that were proposed count only at a multiple root, within what is possible."""
    n = len(cell.B)
    for found, count in retarded_estimates(cell, overlap, modes.basis):
        if count is None:  # other modes than the retarded ones can have a pole that the lead has not
            continue
        size = norm(HOST, found.estimate.g)
        if not size * _POLE * n * EPS < 1:
            return refused(n, Status.POLE)
        # The waves of a multiple root are known to half the digits, which cannot tell a larger g from an infinite one.
        may_be_infinite = len(found.unresolved) > 0 and size * math.sqrt(EPS) > 1
        if not may_be_infinite:
            surface = _surface(cell, found, found.error, count.nearest(modes.channels))
            if succeeded(surface.status):
                return surface
    return refused(n, Status.INACCURATE)


def retarded_estimates(cell: Cell, overlap: Overlap, basis: np.ndarray) -> Iterator[tuple[Estimated, Count | None]]:
    """The corrected modes at each resolution, with their count if they are the retarded ones.

    No gap shows that, but their current does. The roots come in pairs λ and 1 / λ̄, and half of the modes on the unit
    circle carry current into the lead. So none may grow, and no combination may carry current out. That leaves a
    choice only at a multiple root, where the velocity operator decides.
    """
    for resolution in RESOLUTIONS:
        found = estimate_error(cell, basis, resolution)
        limits = [at_a_multiple_root(cell, overlap, roots) for roots in found.unresolved]
        if not all(_is_among(limit.basis, found) for limit in limits if limit is not None):
            return
        is_decided = all(limit is not None for limit in limits)
        yield found, _count_channels(cell, found, resolution) if is_decided else None


def _is_among(waves: np.ndarray, found: Estimated) -> bool:
    """Whether the modes span these waves, whose columns are about of length one."""
    Q = HOST.xp.linalg.qr(found.estimate.U.high).Q
    return bool(norm(HOST, waves - dot(Q, dot(Q.conj().T, waves))) <= Demand(EPS).acceptable_error)


def _count_channels(cell: Cell, found: Estimated, resolution: float) -> Count | None:
    """None unless the modes are the retarded ones."""
    n = len(cell.B)
    currents = _currents(cell, found.estimate.U.high)
    moduli = np.abs(HOST.eigvals(found.step))
    # The mode of a double root is off by the root of its residual.
    noise = FLUX_NOISE * (n * EPS + found.turn + math.sqrt(found.leftover)) * norm_inf(HOST, cell.V)
    flowing = int(np.sum(currents > noise))
    undamped = int(np.sum(moduli > 1 - resolution / 2))
    is_retarded = currents[0] >= -noise and moduli.max() < 1 + resolution
    is_counted = flowing == undamped if len(found.unresolved) == 0 else flowing <= undamped
    is_sound = is_retarded and is_counted and found.leftover <= BACKWARD * EPS
    return Count(flowing, undamped) if is_sound else None


def judge_decaying(cell: Cell, basis: np.ndarray, T: np.ndarray, eps: float) -> Surface:
    """For the modes of a T that has been verified in the precision `eps`, but does not give g."""
    found = estimate_error(cell, basis, resolution=0.0)
    distance = relative(HOST, T - cell.given_transfer(found.estimate.T), T)
    return _surface(cell, found, found.error if distance <= Demand(eps).promise else math.inf, channels=0)


def _surface(cell: Cell, found: Estimated, error: float, channels: int) -> Surface:
    _, T, g = found.estimate
    residual = residual_of(HOST, Problem.unscaled(equation(HOST, cell.V, cell.B, cell.C)), T)
    status = judge(HOST, EPS, residual.given, np.float64(error))
    if not succeeded(status):
        return refused(len(T), Status.INACCURATE)
    return Surface(cell.given_transfer(T), cell.given_green(g), channels, status)


def _currents(cell: Cell, U: np.ndarray) -> np.ndarray:
    """The eigenvalues of the current from one layer to the next, as a Hermitian form on the modes, ascending."""
    here, ahead = np.split(U, 2)
    flow = dot(here.conj().T, cell.V, ahead)
    return scipy.linalg.eigvalsh(1j * (flow - flow.conj().T))


def judge_green(be: Backend, V: Array, B: Array, C: Array, T: Array, g: Array) -> Array:
    """For g = (−B − V T)⁻¹ from a verified T, in O(n²): g C must give T back, and the inverse must bear rounding."""
    P = stacked_like(be, probes(be, T), T)
    gP = be.matmul(g, P)
    terms = (norm_inf(be, B) + norm_inf(be, V) * norm_inf(be, T)) * norm_inf(be, g) * norm_inf(be, P)
    residual = norm_inf(be, P + be.matmul(B, gP) + be.matmul(V, be.matmul(T, gP))) / terms
    TP = be.matmul(T, P)
    disagreement = relative(be, be.matmul(g, be.matmul(C, P)) - TP, TP)
    eps = epsilon(be, g)
    error = disagreement + _DEVIATIONS * eps * _sensitivity(be, V, B, T, g)
    return judge(be, eps, residual, error)


def _sensitivity(be: Backend, V: Array, B: Array, T: Array, g: Array) -> Array:
    """The mean ‖g dW g‖ / ‖g‖, where each term of W = B + V T changes by its own size, with a random sign."""
    xp = be.xp
    size = each(power_of_two(be, norm_inf(be, g)))  # keeps the squares in range
    squares = (xp.abs(g) / size) ** 2
    column = row_sums(be, squares)[..., None]
    of_B = be.matmul((xp.abs(B) * size) ** 2, column)
    of_VT = be.matmul((xp.abs(V) * size) ** 2, be.matmul(xp.abs(T) ** 2, column))
    return (xp.sum(be.matmul(squares, of_B + of_VT), axis=(-2, -1)) / xp.sum(column, axis=(-2, -1))) ** 0.5


class Chains(NamedTuple):
    """A lead with the hopping t I, taken apart: H0 = U diag(levels) Uᴴ, and T = U diag(roots) Uᴴ at each energy."""

    U: Array
    levels: Array
    roots: Array  # the minimal solvents of t x² + (level − z) x + t̄ = 0, along the last axis


def judge_chains(be: Backend, H0: Array, t: Array, z: Array, chains: Chains, T: Array) -> Array:
    """The basis is exact for an H0 that is a little off, and each root for a level that is. That moves a root x by
    x / (2 t x + level − z) times as much, and moves T by about as much as it moves its most sensitive root.
    """
    xp = be.xp
    U, levels, roots = chains
    shifted = levels - z[..., None]
    size = norm_inf(be, H0)
    skew = norm(be, be.gram(U) - eye(be, U.shape[-1], U.dtype))
    of_basis = norm(be, (be.matmul(H0, U) - U * levels[..., None, :]) / each(xp.abs(t))) * xp.abs(t) + skew * size
    hopped = t[..., None] * roots
    of_levels = xp.abs(hopped + shifted + xp.conj(t)[..., None] / roots)
    error = skew + xp.max((of_basis[..., None] + of_levels) / xp.abs(2 * hopped + shifted), axis=-1)

    # The assembled T is tried on one column.
    v = stacked_like(be, probes(be, T)[:, :1], T)
    Tv = be.matmul(T, v)
    image = each(t) * be.matmul(T, Tv) + be.matmul(H0, Tv) - each(z) * Tv + each(xp.conj(t)) * v
    radius = xp.max(xp.abs(roots), axis=-1)
    terms = (xp.abs(t) * (radius**2 + 1) + (size + xp.abs(z)) * radius) * norm(be, v)
    residual = norm(be, image / each(terms))
    return judge(be, epsilon(be, T), residual, error)
