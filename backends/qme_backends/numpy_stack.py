"""The inverses of a long stack of small NumPy matrices.

On such a stack NumPy's `inv` takes ten to twenty times as long as a product. Block elimination is nearly all
products. It does not pivot, so it serves diagonally dominant matrices only.
"""

import numpy as np

_MAX_ORDER = 256  # above it, LAPACK's own blocks are nearly all products too
_BY_ENTRIES_MAX_ORDER = 8  # a product of smaller blocks is mostly overhead

# Elimination makes many calls, and it takes this much work to pay for them.
_MIN_ENTRIES = 2**16
_MIN_MEMBERS = 8


def suits(a: np.ndarray) -> bool:
    """Whether `inv` is stable for this stack, and the quicker way."""
    n = a.shape[-1]
    if n > _MAX_ORDER or a.size < _MIN_ENTRIES or a.size < _MIN_MEMBERS * n * n:
        return False
    # One member is enough to turn most other stacks away, without a pass over all of them.
    first_member = a[(0,) * (a.ndim - 2)]
    return _is_dominant(first_member) and _is_dominant(a)


def _is_dominant(a: np.ndarray) -> bool:
    """Whether each diagonal entry outweighs the rest of its row."""
    sizes = np.abs(a)
    row_sums = np.einsum("...j->...", sizes)
    diagonal = sizes.diagonal(axis1=-2, axis2=-1)
    return bool((row_sums < 2 * diagonal).all())


def inv(a: np.ndarray) -> np.ndarray:
    """The inverses, by halves.

    With R = a₁₁⁻¹ a₁₂, L = a₂₁ a₁₁⁻¹ and N = (a₂₁ R − a₂₂)⁻¹, which is minus the Schur complement's inverse:

        a⁻¹ = [ a₁₁⁻¹ − R N L   R N ]
              [ N L             −N  ]
    """
    n = a.shape[-1]
    if n <= _BY_ENTRIES_MAX_ORDER:
        return _by_entries(a)
    top = slice(n // 2)
    bottom = slice(n // 2, None)

    corner = inv(a[..., top, top])
    R = corner @ a[..., top, bottom]
    L = a[..., bottom, top] @ corner
    N = inv(a[..., bottom, top] @ R - a[..., bottom, bottom])

    inverse = np.empty(a.shape, a.dtype)
    np.negative(N, out=inverse[..., bottom, bottom])
    np.matmul(R, N, out=inverse[..., top, bottom])
    NL = np.matmul(N, L, out=inverse[..., bottom, top])
    corner -= R @ NL
    inverse[..., top, top] = corner
    return inverse


def _by_entries(a: np.ndarray) -> np.ndarray:
    """Gauss-Jordan elimination with the batch as the contiguous axis, so that each step is a vector operation."""
    work = np.moveaxis(a, (-2, -1), (0, 1)).copy()
    for k in range(len(work)):
        column = work[:, k].copy()
        # Column k of the identity takes its place, and the step turns that into column k of the inverse.
        work[:, k] = 0
        work[k, k] = 1
        row = work[k] / column[k]
        work -= column[:, None] * row
        work[k] = row
    return np.moveaxis(work, (0, 1), (-2, -1)).copy()
