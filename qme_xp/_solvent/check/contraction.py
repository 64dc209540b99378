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
2 eps times that of |A| |X| |X| + |B| |X| + |C|. That is the worst case for short sums. For long ones it takes the
errors not to conspire (Higham and Mary, 2019). Norms of matrices that are not formed are taken from their products
with the probes, which is exact up to n = 8; beyond that, the factor 2 in r and the verifier's reserve cover it.
"""

import math
from typing import NamedTuple

from qme_backends import Array, Backend

from ..._batch import CONTRACTION


class Sizes(NamedTuple):
    """Bounds, all in one norm."""

    series: Array  # K
    inverse: Array  # on ‖Z‖
    misfit: Array  # on ‖R‖, with its rounding
    slip: Array  # δ
    coupling: Array  # on ‖P‖


def radius(be: Backend, sizes: Sizes) -> Array:
    """The distance r within which the minimal solvent lies, or infinity if the argument does not apply."""
    r = 2 * sizes.series * sizes.inverse * sizes.misfit
    contracts = sizes.series * (sizes.slip + 2 * sizes.coupling * r) <= CONTRACTION
    return be.select(contracts, r, math.inf)


def geometric_series(be: Backend, p: Array, x: Array) -> Array:
    """K from ‖P‖ and ‖X‖ alone. It is finite for diagonally dominant problems."""
    rate = p * x
    return be.select(rate < 1, 1 / (1 - rate), math.inf)
