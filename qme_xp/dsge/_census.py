"""Count the stable roots of draws that have no solvent to split them, on the host and in double precision."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from qme_backends import HOST, Array, Backend

from .._batch import for_each_member, memory
from .._linalg import EPS, diagonal_blocks, each, epsilon, is_complex, to_double
from .._roots import Quadratic, eigenpairs
from .._solve import solve_equation
from .._solvent import Keep, Options, equation, equilibrate_thoroughly, inverted_companion, is_singular
from .._stein import QZ_MAX_ORDER
from ._determinacy import Count, count_roots

_TOGETHER_MATRICES = 20  # for each draw: its pencil, and the matrix whose eigenvalues are its roots
_SHIFT = -0.6180339887  # times the threshold: a place where no model has a root on purpose
_EIGENVALUE_ROUNDING = 16 * EPS  # of the QR algorithm and the solve before it, relative to the matrix
_UNKNOWN = Count(np.int32(-1), np.float64(math.nan))


class Census(NamedTuple):
    counted: Count
    is_singular: Array


def census(be: Backend, threshold: float, given: tuple[Array, ...], wanted: Array, current: Census) -> Census:
    """`current`, with the `wanted` draws counted: the whole stack in one call, and then one by one what that left."""

    def on_host(wanted: np.ndarray, given: tuple[np.ndarray, ...], current: Census) -> Census:
        count = current.counted
        n = given[0].shape[-1]
        if n <= QZ_MAX_ORDER:
            with HOST.threads_for(n):
                count = HOST.repair(wanted, partial(_together, threshold), tuple(given), count)
        is_left = wanted & (count.stable < 0)
        return for_each_member(HOST, is_left, partial(_alone, threshold), tuple(given), current._replace(counted=count))

    lead, *_ = given
    if bool(be.any(wanted)):
        *batch, n, _ = lead.shape
        memory.require_schur_form(n, is_complex=is_complex(be, lead))
        double_bytes = 16 if is_complex(be, lead) else 8
        memory.require_matrices(HOST, _TOGETHER_MATRICES, (*batch, n, n), double_bytes, "counting roots on the host")
    return be.on_host(on_host, current, wanted, given, current)


def _together(threshold: float, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> Count:
    data_eps = epsilon(HOST, B)
    eq = equilibrate_thoroughly(HOST, Keep(roots=True), equation(HOST, *(to_double(HOST, M) for M in (A, B, C)))).scaled
    shift = _SHIFT * threshold
    K = inverted_companion(*eq.coefficients, shift)
    size = HOST.norm_inf(K)
    values = HOST.eigvals(np.where(each(size < math.inf), K, 0))
    roots = np.where(values == 0, math.inf, shift + 1 / values)
    radius = np.full(B.shape[:-2], threshold)
    return count_roots(HOST, eq, roots, radius, _EIGENVALUE_ROUNDING * size * (1 + threshold), data_eps)


def _alone(threshold: float, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> Census:
    """Block by block. What couples one block to the next moves no root, however large it is."""
    blocks = diagonal_blocks((A != 0) | (B != 0) | (C != 0))
    if blocks is None:
        return Census(_UNKNOWN, is_singular=np.True_)
    if max(len(block.rows) for block in blocks) > QZ_MAX_ORDER:
        return Census(_UNKNOWN, is_singular=np.False_)

    counts = []
    for block in blocks:
        count = _in_block(threshold, *(M[np.ix_(block.rows, block.columns)] for M in (A, B, C)))
        if count is None:
            return Census(_UNKNOWN, is_singular=np.True_)
        counts.append(count)
    is_shown = all(count.stable >= 0 for count in counts)
    stable = sum(count.stable for count in counts) if is_shown else -1
    nearest = min((count.nearest for count in counts), key=lambda modulus: abs(modulus - threshold))
    return Census(Count(np.int32(stable), nearest), is_singular=np.False_)


def meets_rank_condition(threshold: float, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.bool_:
    """Whether a regular model is shown to, by each of several blocks being determinate on its own."""
    blocks = diagonal_blocks((A != 0) | (B != 0) | (C != 0))
    if blocks is None or len(blocks) == 1:
        return np.False_
    for block in blocks:
        coefficients = [M[np.ix_(block.rows, block.columns)] for M in (A, B, C)]
        count = _in_block(threshold, *coefficients)
        is_square = count is not None and count.stable == len(block.rows)
        if not (is_square and solve_equation(HOST, Options(), *coefficients).solution.success):
            return np.False_
    return np.True_


def _in_block(threshold: float, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> Count | None:
    """None if the block is singular."""
    pairs = eigenpairs(A, B, C)
    if pairs is None:
        return None
    if not pairs.is_accepted:
        return _UNKNOWN
    levelled = Quadratic(A, B, C).at(round(math.log2(threshold)))
    scale = np.float64(2.0**levelled.scale)
    roots = np.where(np.isinf(pairs.values), math.inf, pairs.values / scale)
    count = count_roots(HOST, equation(HOST, *levelled.coefficients), roots, threshold / scale, EPS, epsilon(HOST, B))
    if count.stable < 0 and is_singular(*levelled.coefficients, epsilon(HOST, B)):
        return None  # it is regular only by the rounding of single precision
    return count._replace(nearest=count.nearest * scale)
