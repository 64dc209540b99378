"""The guard against subnormal numbers.

The inverse of a banded matrix decays into subnormal numbers, on which many processors are tens of times slower. Taking
a constant from every entry stops the decay at that level, and keeps the signs of an M-matrix. A device that flushes
subnormal numbers needs no guard, but gets it too, so that every backend returns the same zeros.
"""

from qme_backends import Array, Backend

from .. import _crossovers as crossovers
from .dtypes import smallest_normal
from .matrix import diagonal

# Two levels, relative to the matrix, as powers of the smallest normal number.
_GUARD = 0.375  # the level's square, with room to spare, is still a normal number
_NEGLIGIBLE = 0.22  # far above the guard, and below the rounding of single precision too


def guarded(be: Backend, M: Array) -> Array:
    """M, changed far below rounding so that its inverse has no subnormal entries."""
    if not _needs_guard(M):
        return M
    return M - smallest_normal(be, M) ** _GUARD * be.xp.min(be.xp.abs(diagonal(be, M)))


def unguarded(be: Backend, M: Array) -> Array:
    """A result of guarded matrices, with zeros where it holds nothing but the guard."""
    if not _needs_guard(M):
        return M
    sizes = be.xp.abs(M)
    is_negligible = sizes < smallest_normal(be, M) ** _NEGLIGIBLE * be.xp.max(sizes)
    del sizes  # or the peak would hold it beside the result
    return be.xp.where(is_negligible, 0.0, M)


def _needs_guard(M: Array) -> bool:
    return M.ndim == 2 and M.shape[0] >= crossovers.GUARD_MIN_ORDER
