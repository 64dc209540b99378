"""The one loop that squares two matrices until the product of their norms vanishes.

That happens exactly when ρ(P) ρ(Q) < 1, so the loop is also the test of that. On its way it can sum a series in the
powers, each step doubling the number of terms.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qme_backends import Array, Backend, map_arrays

from .compression import RankCompression
from .control import goes_on
from .dtypes import epsilon, smallest_normal
from .exact import Doubled, exact_square
from .matrix import LowRank
from .probes import norm_2
from .scalars import balancing_factor, each, larger, scalars

NARROWEST_GAP = 1000  # in eps. Rounding alone can open a narrower one, unless the problem is well-conditioned
_NARROWEST_OF_ALL = 32


def doubling_limit(eps: float) -> int:
    """The doublings after which powers have vanished across the narrowest gap that counts."""
    return round(math.log2(-math.log(eps) / (_NARROWEST_OF_ALL * eps)))


class Powers(NamedTuple):
    """Pᵐ and Qᵐ, scaled against each other to one norm, and what is known of the powers before them."""

    P: Any  # an array; `Doubled` to be squared in doubled precision; or `LowRank` once its rank has been compressed
    Q: Any  # the same, or None for the powers of P alone
    total: Any  # of the series
    steps: Any  # a Python number, unless traced
    active: Array
    m: Array  # the last that each member reached
    size: Array  # ‖Pᵐ‖ ‖Qᵐ‖, by `norm_2`
    peak: Array  # the largest such size
    growth: Array  # about Σ ‖Pʲ‖ ‖Qʲ‖ over j ≥ 1

    @classmethod
    def start(cls, be: Backend, P: Any, Q: Any, total: Any, active: Array | None = None) -> "Powers":
        like = P.left if isinstance(P, LowRank) else _rounded(P)
        if active is None:
            active = scalars(be, like, True, be.xp.bool)
        zero = scalars(be, like, 0.0)
        return cls(P, Q, total, 0, active, m=zero + 0.5, size=zero + math.nan, peak=zero, growth=zero)

    def log_ratio(self, be: Backend) -> Array:
        """An upper bound on log(ρ(P) ρ(Q)), sharp where that is zero."""
        return be.xp.log(self.size) / self.m


def square_until_small(
    be: Backend,
    start: Powers,
    add: Callable[[Any, Array, Array, Array], Any] | None = None,
    *,
    small: Array | float,
    most_growth: Array | float = math.inf,
    least_steps: int = 1,
    most_steps: int | None = None,
    compression: RankCompression | None = None,
) -> Powers:
    """Go on until the size is `small`. Each step makes `add(total, Pᵐ, Qᵐ, size)` the total.

    If a `compression` finds low-rank factors, the loop ends with those as P and Q, before they have been added.
    The `least_steps` are taken with no look at the sizes, which would make the host wait.
    """
    xp = be.xp
    like = _rounded(start.P)
    limit = doubling_limit(epsilon(be, like)) if most_steps is None else most_steps
    exploded = smallest_normal(be, like) ** -0.5  # the next squares would overflow
    first_step = start.steps

    def step(old: Powers) -> Powers:
        P, Q = _squares_unless_first(be, old, old.steps - first_step)
        if compression is not None and old.steps > 0:
            factors = compression.factors(float(np.fmax.reduce(be.to_host(old.size), axis=None)), P, Q)
            if factors is not None:
                return old._replace(P=factors[0], Q=factors[1])

        p = norm_2(be, _rounded(P))
        q = 1.0
        if Q is not None:
            q = norm_2(be, _rounded(Q))
            balance = each(balancing_factor(be, p, q))
            P = map_arrays(partial(operator.mul, balance), P)
            Q = map_arrays(partial(operator.mul, 1 / balance), Q)
        m = xp.where(old.active, 2 * old.m, old.m)
        size = xp.where(old.active, p * q, old.size)
        growth = xp.where(old.active, old.growth + m * size, old.growth)
        return Powers(
            P=P,
            Q=Q,
            total=None if add is None else add(old.total, _rounded(P), _rounded(Q), size),
            steps=old.steps + 1,
            active=old.active & (size > small) & (size < exploded) & (growth < most_growth),
            m=m,
            size=size,
            peak=larger(be, old.peak, size),
            growth=growth,
        )

    def is_going(state: Powers) -> Array:
        if isinstance(state.P, LowRank):
            return False
        is_early = isinstance(state.steps, int) and state.steps - first_step < least_steps
        return is_early or goes_on(be, state.active, state.steps < limit)

    return be.while_loop(is_going, step, start)


def _squares_unless_first(be: Backend, old: Powers, passes: Any) -> tuple[Any, Any]:
    """Squaring at the start of a step spares the last step its squares."""

    def squares() -> tuple[Any, Any]:
        return _square(be, old.P), None if old.Q is None else _square(be, old.Q)

    if isinstance(passes, int):
        return (old.P, old.Q) if passes == 0 else squares()
    return be.if_needed(passes > 0, squares, lambda: (old.P, old.Q))


def _square(be: Backend, M: Any) -> Any:
    return exact_square(be, M) if isinstance(M, Doubled) else be.matmul(M, M)


def _rounded(M: Any) -> Array:
    return M.high if isinstance(M, Doubled) else M
