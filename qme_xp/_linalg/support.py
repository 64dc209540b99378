"""The rows and columns outside which a matrix is zero. They are static, so that traced code can use them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qme_backends import Array, Backend

from .arrays import arange, constant
from .matrix import LowRank, dense, stacked_like


@dataclass(frozen=True)
class Indices:
    """Ascending, and never empty, as no block may be."""

    values: tuple[int, ...]

    @classmethod
    def of(cls, flags: np.ndarray) -> "Indices":
        (found,) = flags.nonzero()
        return cls(tuple(found.tolist()) if len(found) > 0 else (0,))

    def __len__(self) -> int:
        return len(self.values)

    def __call__(self, n: int) -> np.ndarray:
        """As the maker of a constant for `constant`."""
        return np.array(self.values)

    def on(self, be: Backend) -> Array:
        return constant(be, self, len(self), be.xp.int32)

    def selection(self, be: Backend, like: Array) -> Array:
        """These rows of the identity, for each member of the stack `like`, which has its order and dtype."""
        rows = be.xp.astype(self.on(be)[:, None] == arange(be, like.shape[-2]), like.dtype)
        return stacked_like(be, rows, like)

    def spread(self, be: Backend, M: Array) -> Array:
        """The square matrix that has those of M as these columns, and no others."""
        xp = be.xp
        padded = xp.concat([M, xp.zeros_like(M[..., :1])], axis=-1)
        return xp.take(padded, self._places(be, M.shape[-2]), axis=-1)

    def flags(self, be: Backend, n: int) -> Array:
        """Whether each of the n indices is among these."""
        return self._places(be, n) < len(self)

    def _places(self, be: Backend, n: int) -> Array:
        return constant(be, _Places(self), n, be.xp.int32)


@dataclass(frozen=True)
class _Places:
    """The maker of each index's place among the `indices`. One that is not among them comes after the last."""

    indices: Indices

    def __call__(self, n: int) -> np.ndarray:
        count = len(self.indices)
        places = np.full(n, count)
        places[list(self.indices.values)] = np.arange(count)
        return places


class Support(NamedTuple):
    rows: Indices
    columns: Indices

    @property
    def rank(self) -> int:
        """The bound that it puts on the rank."""
        return min(len(self.rows), len(self.columns))

    def factors(self, be: Backend, M: Array) -> LowRank:
        """M as a product, exactly: of its columns or of its rows, whichever are fewer."""
        if len(self.columns) <= len(self.rows):
            return by_columns(be, M, self.columns)
        M = dense(be, M)
        return LowRank(self.rows.selection(be, M).mT, be.xp.take(M, self.rows.on(be), axis=-2))

    def holds(self, be: Backend, M: Array) -> Array:
        """Whether each member is zero outside it."""
        n = M.shape[-2]
        is_inside = self.rows.flags(be, n)[:, None] & self.columns.flags(be, n)
        return be.xp.all(is_inside | (dense(be, M) == 0), axis=(-2, -1))


def by_columns(be: Backend, M: Array, columns: Indices) -> LowRank:
    """M as a product, where it has no other columns."""
    M = dense(be, M)
    return LowRank(be.xp.take(M, columns.on(be), axis=-1), columns.selection(be, M))
