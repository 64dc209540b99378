"""Approximate inverses of M s² + D s + K at many points s: from its modes, or from an LU at each point."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from qme_backends import HOST, Array, Backend, Solver

from .. import _crossovers as crossovers
from .._batch import for_each_member
from .._linalg import each, epsilon, full, norm_inf, scalars, sparse_lu
from .._solvent import inversion
from ._check_steady import Balanced, Inverse, times_each


class Expansion(NamedTuple):
    """The inverse as shapes · diag(1 / (offsets − s · slopes)) · weights. An infinite root has the slope zero."""

    shapes: Array  # n × 2n
    offsets: Array
    slopes: Array
    weights: Array  # 2n × n

    def transposed(self) -> "Expansion":
        return self._replace(shapes=self.weights.mT, weights=self.shapes.mT)

    def at(self, be: Backend, s: Array) -> Inverse:
        factors = 1 / (self.offsets[..., None] - self.slopes[..., None] * s)
        return lambda f: times_each(be, self.shapes, factors[..., None] * times_each(be, self.weights, f))


def modal_expansion(be: Backend, eq: Balanced) -> Expansion:
    """It is found on the host, and is NaN where that fails."""
    M = eq.coefficients[0]
    *batch, n, _ = M.shape
    shapes = ((n, 2 * n), (2 * n,), (2 * n,), (2 * n, n))
    dtype = be.xp.result_type(M.dtype, be.xp.complex64)
    nothing = Expansion(*(full(be, (*batch, *shape), math.nan, dtype) for shape in shapes))
    return for_each_member(be, scalars(be, M, True, be.xp.bool), _expand, (eq.coefficients, nothing), nothing)


def _expand(coefficients: tuple[np.ndarray, ...], nothing: Expansion) -> Expansion:
    """With T = V diag(θ) V⁻¹ the inverted companion matrix, (I − (s − σ) T) [x; s x] = [y; σ y] for Q(σ) y = f."""
    eps = epsilon(HOST, coefficients[0])
    M, D, K = (N.astype(np.result_type(*coefficients, float)) for N in coefficients)
    n = len(M)
    inverted = inversion(M, D, K)
    if inverted is None:
        return nothing
    T, shift = inverted

    # Free bodies and multipliers make T defective. A small random change gives it a basis of modes (Davies, 2007).
    change = eps ** (2 / 3) * norm_inf(HOST, T) / len(T) * np.random.default_rng(0).standard_normal(T.shape)
    try:
        slopes, V = scipy.linalg.eig(T + change, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return nothing
    at_shift = HOST.inv((M * shift + D) * shift + K)
    weights = HOST.factor(V)(np.r_[at_shift, shift * at_shift].astype(V.dtype))
    return Expansion(V[:n], 1 + shift * slopes, slopes, weights)


def by_dense_lu(be: Backend, eq: Balanced, s: Array) -> Inverse:
    xp = be.xp
    M, D, K = eq.coefficients
    if M.shape[-1] >= crossovers.SEPARATE_LU_MIN_ORDER and be.can_read(s):
        return _point_by_point(be, [be.factor((M * s[k] + D) * s[k] + K) for k in range(s.shape[0])])
    M, D, K = (N[..., None, :, :] for N in eq.coefficients)
    solve = be.factor((M * each(s) + D) * each(s) + K)
    return lambda f: xp.moveaxis(solve(xp.moveaxis(f, -3, -2)), -2, -3)


def by_sparse_lu(eq: Balanced, s: np.ndarray) -> Inverse:
    M, D, K = eq.coefficients

    def solver(point: complex) -> Solver:
        try:
            return sparse_lu((M * point + D) * point + K).solve
        except RuntimeError:
            return lambda f: np.full_like(f, math.nan)

    return _point_by_point(HOST, list(map(solver, s.tolist())))


def _point_by_point(be: Backend, solvers: list[Solver]) -> Inverse:
    return lambda f: be.xp.stack([solve(f[..., k, :]) for k, solve in enumerate(solvers)], axis=-2)
