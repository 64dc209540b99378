"""The one argument by which an X is bounded and shown minimal, whether it is dense, of low rank or banded.

Let W = A X + B and R = W X + C, let Z be any approximation of W⁻¹, and put P = −Z A. Then X + D is a solvent
just when

    D − P D X = −Z R + (I − Z W) D + P D².

The operator on the left has the inverse Σ Pʲ (·) Xʲ. Suppose that K ≥ Σ ‖Pʲ‖ ‖Xʲ‖ and δ ≥ ‖I − Z W‖, that r is
twice a bound on Σ ‖Pʲ Z R Xʲ‖, and that

    K (δ + 2 ‖P‖ r) ≤ 1/2.

Then the right side contracts the ball ‖D‖ ≤ r into itself, so a solvent lies within r of X. That solvent is
minimal: D − ζ P D X has an inverse of norm at most K for every |ζ| ≤ 1, the same operator at the solvent differs
from it by less than 1 / K, and so no product of one of its roots and the reciprocal of another reaches modulus one.

Only norms of powers appear, never eigenvalues, so this holds however far X is from normal. And only products with X
and A and solves with W are needed, so it holds for operators of any form.

R is the exact residual, which the computed one misses by its rounding. So ‖R‖ counts as the computed norm plus
2 eps times the size of its terms. That is the worst case for short sums. For long ones it takes the errors not to
conspire (Higham and Mary, 2019). Norms of matrices that are not formed are taken from their products
with the probes, which is exact up to n = 8; beyond that, the factor 2 in r and the check's reserve cover it.
"""

import math
from typing import NamedTuple

from qme_backends import Array, Backend

CONTRACTION = 0.5  # the rate at which the map must contract


class Sizes(NamedTuple):
    """Bounds, all in one norm."""

    K: Array
    norm_Z: Array
    norm_R: Array  # with its rounding
    delta: Array
    norm_P: Array


def radius(be: Backend, sizes: Sizes) -> Array:
    """The distance r within which the minimal solvent lies, or infinity if the argument does not apply."""
    K, norm_Z, norm_R, delta, norm_P = sizes
    r = 2 * K * norm_Z * norm_R
    contracts = K * (delta + 2 * norm_P * r) <= CONTRACTION
    return be.xp.where(contracts, r, math.inf)


def geometric_series(be: Backend, p: Array, x: Array) -> Array:
    """K from ‖P‖ and ‖X‖ alone. It is finite for diagonally dominant problems."""
    rate = p * x
    return be.xp.where(rate < 1, 1 / (1 - rate), math.inf)
