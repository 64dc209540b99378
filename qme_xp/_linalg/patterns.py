"""Boolean matrices that say which entries can be nonzero."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from qme_backends import Array, Backend


def pattern_product(be: Backend, first: Array, second: Array) -> Array:
    xp = be.xp
    return be.matmul(xp.astype(first, xp.float32), xp.astype(second, xp.float32)) > 0


class _Growth(NamedTuple):
    pattern: Array
    is_growing: Array


def closure(be: Backend, start: Array, widen: Callable[[Array], Array]) -> Array:
    """The pattern that `widen`, which only adds entries, leads to from `start`."""
    xp = be.xp

    def grow(old: _Growth) -> _Growth:
        wider = widen(old.pattern)
        return _Growth(wider, xp.any(wider != old.pattern) & ~xp.all(wider))

    return be.while_loop(lambda state: state.is_growing, grow, _Growth(start, ~xp.all(start))).pattern


class Block(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray


def diagonal_blocks(pattern: np.ndarray) -> list[Block] | None:
    """Those of the block triangular form of one pattern on the host; None if every matrix that has it is singular."""
    partners = csgraph.maximum_bipartite_matching(scipy.sparse.csr_array(pattern), perm_type="column")
    if np.any(partners < 0):
        return None
    count, labels = csgraph.connected_components(scipy.sparse.csr_array(pattern[:, partners]), connection="strong")
    groups = (np.flatnonzero(labels == label) for label in range(count))
    return [Block(rows, partners[rows]) for rows in groups]
