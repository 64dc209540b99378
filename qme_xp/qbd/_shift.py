"""G by a shift of the root at 1 (He, Meini and Rhee, 2001): few steps at any load, but right in the norm only."""

import math
from typing import NamedTuple

from qme_backends import Array, Backend, map_arrays

from .._batch import Solution
from .._linalg import diagonal, each, epsilon, pattern_product, without
from .._solve import solve_equation
from .._solvent import Options, reachable
from ._chain import Chain, totals
from ._drift import Drift


class Shifted(NamedTuple):
    G: Array  # detached
    pattern: Array  # of the phases that can be reached on a level without going below it
    relaxation: Array  # about the number of steps over which an error in G adds up
    solution: Solution  # of the shifted equation


def by_shift(be: Backend, chain: Chain, drift: Drift) -> Shifted | None:
    """For a chain with no killing. It reads values, and is None unless the solver solves every member."""
    xp = be.xp
    if not bool(xp.all(drift.mixing < epsilon(be, chain.up) ** -0.5)):
        return None  # classes that hardly meet have a root near 1 each, which would cost half the digits
    chain, drift = map_arrays(be.detach, (chain, drift))
    local = chain.local(be)
    A = chain.up
    B = local
    C = chain.down

    # The drift says on which side of the gap the root lies. With no drift it is double, and both shifts apply.
    # Beyond the gap: θ up G = θ down for the phases' vector θ, so the root moves to infinity and G stays.
    theta = xp.where(each(drift.is_stable), 0.0, drift.phases)
    rates = -diagonal(be, local)[..., None]
    weights = rates / be.matmul(drift.phases, rates)
    A = A - weights * be.matmul(theta, A)
    B = B + weights * be.matmul(theta, C)

    # Within the gap: G 1 = 1, so G − 1 uᵀ has the root at zero instead, for any u that sums to one.
    landing = be.matmul(drift.phases, C)
    total = totals(be, landing)
    u = xp.where(each(drift.is_recurrent), landing / xp.where(total > 0, total, 1.0), 0.0)
    B = B + totals(be, A) * u
    C = C - totals(be, C) * u

    solution, verdicts = solve_equation(be, Options(may_use_host=False, may_use_band=False), A, B, C)
    if not bool(xp.all(solution.success)):
        return None
    G = solution.X + u
    pattern = reachable(be, chain.up, local, chain.down)
    G = without(be, G, (G < 0) | ~pattern_product(be, pattern, chain.down != 0))
    G = G / xp.where(each(drift.is_recurrent), totals(be, G), 1.0)
    levels = math.log(epsilon(be, G)) / 2 / verdicts.X.log_ratio  # over which an error in G falls to √eps of itself
    return Shifted(G, pattern, levels + drift.mixing, solution)
