"""The check of real modes of a symmetric system, and of a sum of them, on the device.

Such modes are their own left vectors: xₖᵀ ((zⱼ + zₖ) M + D) xⱼ vanishes unless j = k. So the residual of each mode,
taken along all of them, says how far its root and its shape are off. What this check does not accept goes to the host.
"""

from typing import NamedTuple

from qme_backends import Array, Backend

from .._batch import Demand
from .._linalg import both_sides, compiled, epsilon, eye, norm_inf, probes, rows_agree
from .._roots import Pairs, backward_limit
from ._check_overdamping import is_overdamped_at

_RESERVE = 4  # by which a sum of errors may exceed the root of their sum of squares


class ModeVerdict(NamedTuple):
    """The verdict on all 2n modes."""

    is_accepted: Array
    slopes: Array  # xᵀ (2 z M + D) x, as a row
    errors: Array  # (k, j) bounds the share of mode k that mode j sets going; the diagonal has the roots' errors


@compiled
def judge_modes(be: Backend, M: Array, D: Array, K: Array, pairs: Pairs) -> ModeVerdict:
    """For ascending roots. They are accepted if the system is overdamped, and every root keeps half of its digits."""
    xp = be.xp
    mul = be.matmul
    n = M.shape[-1]
    eps = epsilon(be, M)
    X = pairs.vectors
    z = pairs.values[..., None, :]
    MX = mul(M, X)
    DX = mul(D, X)
    R = (MX * z + DX) * z + mul(K, X)
    m, d, k = (_longest_column(be, N) for N in (M, D, K))
    backward_errors = _lengths(be, R / ((m * xp.abs(z) + d) * xp.abs(z) + k))

    products = mul(X.mT, MX) * (z + z.mT) + mul(X.mT, DX)
    slopes = xp.linalg.diagonal(products)[..., None, :]
    sizes = xp.sqrt(xp.abs(slopes))
    are_independent = norm_inf(be, products / sizes / sizes.mT) < 3 / 2

    of_M, of_D, of_K = (mul(xp.abs(N), xp.abs(X)) for N in (M, D, K))
    rounding = eps * xp.sum(xp.abs(X) * ((of_M * xp.abs(z) + of_D) * xp.abs(z) + of_K), axis=-2, keepdims=True)
    sizes = sizes * xp.sqrt(xp.abs(z))
    errors = (xp.abs(mul(X.mT, R)) + rounding * eye(be, 2 * n, X.dtype)) / sizes / sizes.mT

    is_accurate = (backward_errors <= backward_limit(n, eps)) & (_lengths(be, errors) <= Demand(eps).acceptable_error)
    rate = xp.sqrt(xp.abs(pairs.values[..., n - 1])) * xp.sqrt(xp.abs(pairs.values[..., n]))
    is_accepted = xp.all(is_accurate, axis=(-2, -1)) & are_independent & is_overdamped_at(be, M, D, K, rate)
    for N in (M, D, K):
        is_accepted = is_accepted & xp.all(rows_agree(be, *both_sides(be, N, probes(be, N))), axis=-1)
    return ModeVerdict(is_accepted, slopes, errors)


def judge_sum(be: Backend, pairs: Pairs, verdict: ModeVerdict, weights: Array, misses: Array, size: Array) -> Array:
    """Whether Σ xⱼ weightsⱼ exp(zⱼ t) keeps the promise at all t ≥ 0, for a motion of that size.

    The weights are a column, and `misses` are those of what the sum lacks of the initial state.
    """
    xp = be.xp
    lengths = xp.sqrt(xp.abs(verdict.slopes))
    amplitudes = weights * lengths.mT / size[..., None, None]
    variances = be.matmul(verdict.errors**2, amplitudes**2) + (misses * lengths.mT / size[..., None, None]) ** 2
    error = _RESERVE * xp.sqrt(norm_inf(be, be.matmul((pairs.vectors / lengths) ** 2, variances)))
    return verdict.is_accepted & (error <= Demand(epsilon(be, weights)).acceptable_error)


def _lengths(be: Backend, M: Array) -> Array:
    """Of the columns, as a row."""
    return be.xp.sqrt(be.xp.sum(M**2, axis=-2, keepdims=True))


def _longest_column(be: Backend, M: Array) -> Array:
    """A lower bound on the 2-norm, which only makes the check stricter."""
    largest = be.xp.max(be.xp.abs(M), axis=(-2, -1), keepdims=True)
    return largest * be.xp.max(_lengths(be, M / largest), axis=-1, keepdims=True)
