"""The derivative of G, whichever way found it, with the diagonal of the local block rebuilt from the other rates.

Differentiating down + local G + up G² = 0 gives U dG + up dG G = −(d down + d local G + d up G²). That equation is
singular at null recurrence, so the root at 1 is shifted away, as it is for G itself:

- in a stable chain G 1 = 1, so dG 1 = 0, and G − 1 uᵀ can stand on the right of dG;
- for the stationary vector θ of phases that rise, θ up G = θ down, so θ up dG is known.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from qme_backends import Array, Backend

from .._batch import Fallback, harmless_unless
from .._linalg import compiled, diagonal, each, power_of_two, with_derivative
from .._stein import Linear, linear_tangent
from ._chain import Chain, totals
from ._drift import Drift
from ._validity import Validity


class _Extras(NamedTuple):
    u: Array  # a row that sums to one, or zero for no shift
    success: Array


def differentiable(
    validity: Validity, chain: Chain, drift: Drift, G: Array, success: Array, *, killing: bool = False
) -> Array:
    """G as a function of the chain. The derivative is NaN without `success`. Killing moves the root at 1."""
    be = validity.be
    is_shifted = success & (not killing)
    theta = harmless_unless(be, is_shifted, drift.rising, 0.0)
    landing = be.detach(be.matmul(drift.phases, chain.down))
    u = be.xp.where(each(is_shifted & drift.is_stable), landing / totals(be, landing), 0.0)
    rule = partial(_tangent, be, fallback=validity.fallback)
    (G,) = with_derivative(be, (G,), rule, (chain.up, chain.local(be), chain.down, theta), _Extras(u, success))
    return G


@compiled
def _tangent(
    be: Backend,
    inputs: Sequence[Array],
    changes: Sequence[Array | None],
    values: tuple[Array],
    extras: _Extras,
    *,
    fallback: Fallback,
) -> tuple[Array]:
    xp = be.xp
    mul = be.matmul
    up, local, down, theta = inputs
    d_up, d_local, d_down, d_theta = (
        xp.zeros_like(M) if dM is None else dM for M, dM in zip(inputs, changes, strict=True)
    )
    (G,) = values
    returns = mul(up, G)
    d_returns = mul(d_up, G)  # for a fixed G

    rates = be.detach(-diagonal(be, local)[..., None])
    mean_rate = be.detach(mul(theta, rates))
    weights = rates / xp.where(mean_rate > 0, mean_rate, 1.0)
    known = mul(d_theta, down - returns) + mul(theta, d_down - d_returns)  # θ up dG
    A = up - weights * mul(theta, up)
    F = d_down + mul(d_local + d_returns, G) + weights * mul(known, G)

    speeds = power_of_two(be, rates)
    left = Linear((local + returns) / speeds, A / speeds, G - extras.u)
    return (linear_tangent(be, left, left, -F / speeds, extras.success, fallback=fallback),)
