"""Count the stable roots of draws that have no solvent to split them, on the host and in double precision."""

import math
from functools import partial

import numpy as np

from qme_backends import HOST, Array, Backend

from .. import _crossovers as crossovers
from .._batch import for_each_member, memory, succeeded
from .._linalg import EPS, diagonal_blocks, epsilon, is_complex, to_double
from .._roots import Quadratic, eigenpairs
from .._solvent import Keep, Options, equation, equilibrate_thoroughly, is_singular, minimal_solvent
from ._determinacy import Count, count_roots, roots_of_companion

_TOGETHER_MATRICES = 20  # for each draw: its pencil, and the matrix whose eigenvalues are its roots
_UNKNOWN = Count(np.int32(-1), np.float64(math.nan))


def count_on_host(
    be: Backend, threshold: float, given: tuple[Array, ...], wanted: Array, current: tuple[Count, Array]
) -> tuple[Count, Array]:
    """The counts, and whether each draw was shown to be singular: `current`, with the `wanted` draws counted.

    The whole stack is counted in one call, and then one by one what that has left.
    """
    lead, *_ = given
    *batch, n, _ = lead.shape

    def on_host(wanted: np.ndarray, given: tuple[np.ndarray, ...], current: tuple[Count, Array]) -> tuple[Count, Array]:
        count, is_singular = current
        if n <= crossovers.QZ_MAX_ORDER:
            count = HOST.repair(wanted, partial(_together, threshold), given, count)
        is_left = wanted & (count.stable < 0)
        return for_each_member(HOST, is_left, partial(_alone, threshold), given, (count, is_singular))

    if bool(be.xp.any(wanted)):
        matrices = max(memory.SCHUR_MATRICES, _TOGETHER_MATRICES * math.prod(batch))
        memory.require_on_host(n, "counting roots on the host", matrices, is_complex=is_complex(be, lead))
    return be.on_host(on_host, current, wanted, given, current)


def _together(threshold: float, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> Count:
    data_eps = epsilon(HOST, B)
    in_double = equation(HOST, *(to_double(HOST, M) for M in (A, B, C)))
    eq = equilibrate_thoroughly(HOST, in_double, keep=Keep(roots=True)).scaled
    radius = np.full(B.shape[:-2], threshold)
    roots, backward_error = roots_of_companion(HOST, eq, radius)
    return count_roots(HOST, eq, roots, radius, backward_error, data_eps)


def _alone(threshold: float, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> tuple[Count, np.bool_]:
    """The count and whether the draw is singular, block by block.

    What couples one block to the next moves no root, however large it is.
    """
    blocks = diagonal_blocks((A != 0) | (B != 0) | (C != 0))
    if blocks is None:
        return _UNKNOWN, np.True_
    if max(len(block.rows) for block in blocks) > crossovers.QZ_MAX_ORDER:
        return _UNKNOWN, np.False_

    counts = []
    for block in blocks:
        count = _in_block(threshold, *(M[np.ix_(block.rows, block.columns)] for M in (A, B, C)))
        if count is None:
            return _UNKNOWN, np.True_
        counts.append(count)
    is_shown = all(count.stable >= 0 for count in counts)
    stable = sum(count.stable for count in counts) if is_shown else -1
    nearest = min((count.nearest for count in counts), key=lambda modulus: abs(modulus - threshold))
    return Count(np.int32(stable), nearest), np.False_


def meets_rank_condition(threshold: float, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.bool_:
    """Whether a regular model is shown to, by each of several blocks being determinate on its own."""
    blocks = diagonal_blocks((A != 0) | (B != 0) | (C != 0))
    if blocks is None or len(blocks) == 1:
        return np.False_
    for block in blocks:
        coefficients = [M[np.ix_(block.rows, block.columns)] for M in (A, B, C)]
        count = _in_block(threshold, *coefficients)
        is_square = count is not None and count.stable == len(block.rows)
        if not (is_square and succeeded(minimal_solvent(HOST, Options(), *coefficients).status)):
            return np.False_
    return np.True_


def _in_block(threshold: float, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> Count | None:
    """None if the block is singular."""
    pairs = eigenpairs(A, B, C)
    if pairs is None:
        return None
    if not pairs.is_accepted:
        return _UNKNOWN
    scaled = Quadratic(A, B, C).at(round(math.log2(threshold)))
    scale = np.float64(2.0**scaled.scale)
    roots = np.where(np.isinf(pairs.values), math.inf, pairs.values / scale)
    count = count_roots(HOST, equation(HOST, *scaled.coefficients), roots, threshold / scale, EPS, epsilon(HOST, B))
    if count.stable < 0 and is_singular(*scaled.coefficients, epsilon(HOST, B)):
        return None  # it is regular only by the rounding of single precision
    return count._replace(nearest=count.nearest * scale)
