"""Whether a few roundings of the data could close the gap. None of it uses the library.

A change of A, B and C by δ times their norms can make z a root of Q(z) = A z² + B z + C exactly if

    δ ≥ σ_min(Q(z)) / (‖A‖ |z|² + ‖B‖ |z| + ‖C‖)

(Tisseur and Higham's pseudospectrum). The gap is safe if some circle in it is out of reach all the way round. Norms
depend on the units, so pass the coefficients in natural ones: a problem is not to be excused for being badly scaled.
"""

import numpy as np
import scipy.linalg

# A stable method solves a problem that is some tens of roundings away, so it cannot show a gap that so few would close.
ROUNDINGS = 50

_CIRCLES = 9  # spread across the gap, as a cluster on one side may reach far into it
_ANGLES = 32  # evenly spaced, besides those of the roots beside the gap
_NEIGHBOURS = 8  # the roots on each side of the gap at whose angles a circle is tried
_WIDEST = 1e3  # stands for the ratio of the gap's ends where one of them is zero or infinite


def is_within_rounding_of_no_gap(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> bool:
    n = len(B)
    delta = ROUNDINGS * np.finfo(B.dtype).eps
    rows = np.abs(np.hstack([A, B, C])).max(axis=1, keepdims=True)
    A, B, C = (M.astype(complex) / rows for M in (A, B, C))
    norms = [np.linalg.norm(M, 2) for M in (A, B, C)]

    def is_out_of_reach(z: complex) -> bool:
        least = scipy.linalg.svdvals((A * z + B) * z + C)[-1]
        return least > delta * np.polyval(norms, abs(z))

    roots = _roots(A, B, C)
    neighbours = roots[max(n - _NEIGHBOURS, 0) : n + _NEIGHBOURS]
    angles = np.r_[np.angle(neighbours[np.isfinite(neighbours)]), 2 * np.pi * np.arange(_ANGLES) / _ANGLES]
    for radius in _radii(abs(roots[n - 1]), abs(roots[n])):
        if all(map(is_out_of_reach, radius * np.exp(1j * angles))):
            return False
    return True


def _roots(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
    """All 2n, in order of modulus."""
    identity = np.eye(len(B))
    zero = np.zeros_like(identity)
    left = np.block([[zero, identity], [-C, -B]])
    right = np.block([[identity, zero], [zero, A]])
    roots = scipy.linalg.eigvals(left, right)
    return roots[np.argsort(np.abs(roots))]


def _radii(inner: float, outer: float) -> np.ndarray:
    if not np.isfinite(outer):
        outer = _WIDEST * max(inner, 1)
    if inner == 0:
        inner = outer / _WIDEST
    return inner * (outer / inner) ** np.linspace(0, 1, _CIRCLES + 2)[1:-1]
