"""A lead's transfer matrix at a real energy, on the host: the limit of the minimal solvent as eta falls to zero.

Its roots are those inside the unit circle, and those on it whose modes carry current into the lead. On the invariant
subspace of a cluster of roots the current is a Hermitian form J, whose positive eigenvalues count the modes to take.
A small eta would change the cluster's matrix Λ to Λ (I − eta J⁻¹ S), with S the overlap, and that tells which.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from qme_backends import HOST

from .._accuracy.verdict import Demand, accepts
from .._equation import companion as pencil
from .._equation.problem import Problem, equation
from .._equation.residual import residual_of
from .._equation.results import Status
from .._linalg.dtypes import EPS
from .._linalg.pencil import quotient

# Rounding splits a root of multiplicity m by eps^(1/m). The first width that gives n modes is taken.
_WIDTHS = (1e-6, 1e-5, 1e-3, 3e-2)


def outgoing(V: np.ndarray, B: np.ndarray, S0: np.ndarray, S1: np.ndarray) -> tuple[np.ndarray, int, Status]:
    """T with V T² + B T + Vᴴ = 0, the number of its propagating modes, and a status."""
    n, size = len(B), HOST.power_of_two(np.float64(max(np.abs(V).max(), np.abs(B).max())))
    V, B, S0, S1 = (np.asarray(M, complex) for M in (V / size, B / size, S0, S1))
    failed, coefficients = np.full_like(V, math.nan), (V, B, V.conj().T)
    if pencil.is_singular(*coefficients):  # a flat band at this very energy
        return failed, 0, Status.POLE
    S, T, Q, Z = scipy.linalg.qz(*pencil.companion(*coefficients), output="complex", check_finite=False)
    moduli = np.abs(quotient(S.diagonal(), T.diagonal()))

    def leading(chosen: np.ndarray) -> tuple[np.ndarray, ...]:
        first, second, _, _, _, basis, count, *_ = lapack.ztgsen(chosen, S, T, Q, Z, ijob=0)
        return first[:count, :count], second[:count, :count], basis[:, :count]

    for width in _WIDTHS:
        first, second, circle = leading(np.abs(moduli - 1) <= width)
        parts, channels = [leading(moduli < 1 - width)[2]], 0
        for U, step in _clusters(circle, scipy.linalg.solve_triangular(second, first), 3 * width):
            chosen, moving = _choose(U[:n], U[n:], step, V, S0, S1)
            parts.append(U @ chosen)
            channels += moving
        basis = np.concatenate(parts, axis=1)
        if basis.shape[1] != n or not np.isfinite(basis).all():
            continue
        basis = np.linalg.qr(basis)[0]
        if scipy.linalg.svdvals(basis[:n])[-1] < 100 * n * EPS:
            return failed, channels, Status.POLE
        transfer = np.linalg.solve(basis[:n].T, basis[n:].T).T
        # The count of the modes stands in for minimality, which has no meaning on the circle.
        if accepts(
            Demand(EPS, EPS**0.7), residual_of(HOST, Problem.unscaled(equation(HOST, *coefficients)), transfer), 0.0
        ):
            return transfer, channels, Status.CONVERGED
    return failed, 0, Status.INACCURATE


def _clusters(basis: np.ndarray, step: np.ndarray, width: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """An orthonormal basis and the matrix Λ for each cluster of the eigenvalues of the triangular `step`."""
    roots = step.diagonal()
    count, labels = connected_components(np.abs(roots[:, None] - roots) <= width) if len(roots) else (0, [])
    for label in range(count):
        moved, turn, _, m, *_ = lapack.ztrsen(labels == label, step, np.eye(len(step), dtype=complex), job="N")
        yield basis @ turn[:, :m], moved[:m, :m]


def _choose(
    here: np.ndarray, ahead: np.ndarray, step: np.ndarray, V: np.ndarray, S0: np.ndarray, S1: np.ndarray
) -> tuple[np.ndarray, int]:
    """The coordinates of the modes to take from a cluster, and how many of them propagate."""
    m, identity = len(step), np.eye(len(step))
    flow, overlap = here.conj().T @ V @ ahead, here.conj().T @ S1 @ ahead
    current, overlap = 1j * (flow - flow.conj().T), here.conj().T @ S0 @ here + overlap + overlap.conj().T
    count = int(np.sum(np.linalg.eigvalsh(current) > 0))
    if count in (0, m):
        return identity[:, :count], count

    if np.linalg.eigvalsh(overlap)[0] > 1e-6 * np.linalg.norm(overlap):
        # Bands that cross are told apart by their velocities, if only rounding couples them.
        modes = scipy.linalg.eigh(current, overlap)[1]
        if np.linalg.norm(modes[:, :-count].conj().T @ overlap @ step @ modes[:, -count:]) <= 8 * m * EPS:
            return modes[:, -count:], count

    spread = step - np.trace(step) / m * identity
    left, values, right = np.linalg.svd(spread)
    edges = int(np.sum(values > 1e-11))
    if 2 * edges <= m and np.linalg.norm(spread @ spread) <= 64 * EPS * values[0] + 1e-22:
        # One multiple root. A band edge gives its standing mode, and the other modes go by their velocity.
        standing = left[:, :edges]
        rest = np.linalg.svd(np.c_[standing, right[:edges].conj().T])[0][:, 2 * edges :] if edges else identity
        if not rest.size:
            return standing, 0
        kernel = np.c_[standing, rest]
        gram = kernel.conj().T @ overlap @ kernel
        rest = rest - standing @ np.linalg.solve(gram[:edges, :edges], gram[:edges, edges:])
        velocities, modes = scipy.linalg.eig(*(rest.conj().T @ M @ rest for M in (current, overlap)))
        moving = rest @ modes[:, velocities.real > 0]
        return np.c_[standing, moving], moving.shape[1]

    # Distinct roots close together. An eta just above rounding orders them by modulus.
    pull = np.linalg.solve(current, overlap)
    form, turn = scipy.linalg.schur(
        step @ (identity - 8 * EPS * pull / min(1.0, float(np.linalg.norm(pull)))), output="complex"
    )
    moduli = np.abs(form.diagonal())
    chosen = np.argsort(np.argsort(moduli)) < count
    moving = int(np.sum(chosen & (1 - moduli < 0.1 * np.abs(form.diagonal() - np.trace(form) / m))))
    return lapack.ztrsen(chosen, form, turn, job="N")[1][:, :count], moving
