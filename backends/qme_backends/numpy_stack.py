"""The inverses of a long stack of small NumPy matrices.

On such a stack NumPy's `inv` takes ten to twenty times as long as a product. Block elimination is nearly all
products. It does not pivot, so it serves diagonally dominant matrices only.
"""

import numpy as np

from .kernels import Array

_LEAF = 8


def suits(a: Array) -> bool:
    """Whether `inv` is stable for this stack, and the quicker way."""
    n = a.shape[-1]
    worthwhile = n <= 256 and a.size >= max(2**16, 8 * n * n)
    return worthwhile and _is_dominant(a[(0,) * (a.ndim - 2)]) and _is_dominant(a)


def _is_dominant(a: Array) -> bool:
    sizes = np.abs(a)
    return bool((np.einsum("...j->...", sizes) < 2 * sizes.diagonal(0, -2, -1)).all())


def inv(a: Array) -> Array:
    if a.shape[-1] <= _LEAF:
        return _by_entries(a)
    top, bottom = slice(a.shape[-1] // 2), slice(a.shape[-1] // 2, None)
    corner = inv(a[..., top, top])
    right, left = corner @ a[..., top, bottom], a[..., bottom, top] @ corner
    negative = inv(a[..., bottom, top] @ right - a[..., bottom, bottom])  # minus the Schur complement's inverse
    inverse = np.empty(a.shape, a.dtype)
    np.negative(negative, out=inverse[..., bottom, bottom])
    np.matmul(right, negative, out=inverse[..., top, bottom])
    corner -= right @ np.matmul(negative, left, out=inverse[..., bottom, top])
    inverse[..., top, top] = corner
    return inverse


def _by_entries(a: Array) -> Array:
    """Gauss-Jordan elimination with the batch as the contiguous axis, so that each step is a vector operation."""
    work = np.moveaxis(a, (-2, -1), (0, 1)).copy()
    for k in range(len(work)):
        column = work[:, k].copy()
        work[:, k], work[k, k] = 0, 1
        row = work[k] / column[k]
        work -= column[:, None] * row
        work[k] = row
    return np.moveaxis(work, (0, 1), (-2, -1)).copy()
