"""Quasi-birth-death queues, in discrete or continuous time.

`down`, `local` and `up` hold the probabilities or rates of a move to the level below, within the level, and to
the level above. Their rows sum to 1 in discrete time and to 0 in continuous time, which is how the two are told
apart. They are real, in any form that `qme_xp.solve` takes. Under `jax.jit`, where nothing can be raised, an
invalid chain gives NaN.
"""

import math
from typing import Any, NamedTuple

from qme_backends import Array, backend_of

from . import _solve
from ._chain import Chain
from ._matrix import each, epsilon, plain
from ._options import whole_number
from ._solution import SolveError

__all__ = ["Matrices", "Stationary", "solve", "stationary"]

_PERIODIC = "That happens if the drift is zero and the phase fixes the level modulo some period, or outright."


class Matrices(NamedTuple):
    """The fundamental matrices of a chain.

    Attributes
    ----------
    G : array
        The phase in which the level below is first reached. Its rows sum to 1 unless the drift is positive.
    R : array
        The rate matrix: each level's stationary vector is the previous one's times R.
    U : array
        ``local + up G``: the chain watched on one level until it goes below it.
    drift : array
        The mean up rate less the mean down rate. The queue is stable if this is negative.
    iterations : integer array
        Doubling steps.
    """

    G: Array
    R: Array
    U: Array
    drift: Array
    iterations: Array


class Stationary(NamedTuple):
    """The stationary distribution of a stable queue.

    Attributes
    ----------
    pi0 : array
        The probabilities of the phases at level 0.
    R : array
        The rate matrix.
    mean_level : array
        The expected level.
    """

    pi0: Array
    R: Array
    mean_level: Array

    def level(self, k: int) -> Array:
        """The probabilities of the phases at level k: ``pi0 Rᵏ``."""
        be, row, power = backend_of(self.R), self.pi0[..., None, :], self.R
        k = whole_number("k", k, 0)
        with be.scope():
            while k > power.shape[-1]:
                row = be.matmul(row, power) if k % 2 else row
                k, power = k // 2, be.matmul(power, power)
            for _ in range(k):
                row = be.matmul(row, power)
            return 1 * row[..., 0, :]


def solve(down: Any, local: Any, up: Any) -> Matrices:
    """G, R, U and the drift of a chain that is positive recurrent, null recurrent or transient.

    Raises
    ------
    ValueError
        For negative rates, rows that do not sum right, or phases that form several closed classes.

    Examples
    --------
    >>> solve(down=2, local=-3, up=1).R
    array([[0.5]])
    """
    chain = Chain({"down": down, "local": local, "up": up})
    with chain.be.scope():
        return _matrices(chain, *_drift(chain))


def stationary(down: Any, local: Any, up: Any, local0: Any) -> Stationary:
    """The stationary distribution, where level 0 has `local0` in place of `local` and no move down.

    Raises
    ------
    ValueError
        As `solve` does, and if the queue is not stable.

    Examples
    --------
    >>> float(stationary(down=2, local=-3, up=1, local0=-1).mean_level)
    1.0
    """
    chain = Chain({"down": down, "local": local, "up": up, "local0": local0})
    be, xp, mul = chain.be, chain.be.xp, chain.be.matmul
    with be.scope():
        phases, drift, noise = _drift(chain)
        rule = "the queue is unstable and has no stationary distribution: its drift must be negative beyond rounding"
        chain.forbid(drift >= -noise, rule, "drift", drift)
        G, R, *_ = _matrices(chain, phases, drift, noise)
        pi0 = chain.balance(chain.local0 + mul(chain.up, G), "level 0")
        geometric_sum = be.factor(chain.identity - R)
        mass = geometric_sum(xp.ones_like(R[..., :1]))
        pi0 = xp.where(each(chain.valid), pi0 / mul(pi0, mass), math.nan)
        return Stationary(pi0[..., 0, :], R, plain(mul(mul(pi0, R), geometric_sum(mass))[..., 0, 0]))


def _drift(chain: Chain) -> tuple[Array, Array, Array]:
    """The phases' stationary row vector, the drift, and the size below which the drift is rounding."""
    be = chain.be
    phases = chain.balance(chain.down + chain.local + chain.up, "down + local + up")
    rise, fall = (be.xp.sum(be.matmul(phases, M), axis=(-2, -1)) for M in (chain.up, chain.down))
    return phases, rise - fall, 8 * epsilon(be, phases) * (rise + fall)


def _matrices(chain: Chain, phases: Array, drift: Array, noise: Array) -> Matrices:
    """One root is 1, and the drift says on which side of the gap. Shifting it away widens the gap.

    With no drift it is a double root, and both shifts apply.
    """
    be, xp, mul = chain.be, chain.be.xp, chain.be.matmul
    A, B, C = chain.up, chain.local, chain.down
    recurrent = each(drift <= noise)

    # Beyond the gap: α up G = α down for the phases' vector α, so the root moves to infinity and G stays.
    alpha = xp.where(each(drift >= -noise), phases, 0.0)
    rates = -xp.linalg.diagonal(B)[..., None]
    weights = rates / mul(phases, rates)
    weights = xp.where(xp.isfinite(weights), weights, 0.0)
    A, B = A - weights * mul(alpha, A), B + weights * mul(alpha, C)

    # Within the gap: G 1 = 1, so G − 1 uᵀ has the root at zero instead, for any u that sums to one.
    landing = mul(phases, C)
    total = xp.sum(landing, axis=-1, keepdims=True)
    rule = "the chain must move down at some positive rate, or else up"
    chain.forbid((recurrent & (total <= 0))[..., 0, 0], rule, "its mean down rate", total[..., 0, 0])
    u = xp.where(recurrent, landing / xp.where(total > 0, total, 1.0), 0.0)
    B, C = B + xp.sum(A, axis=-1, keepdims=True) * u, C - xp.sum(C, axis=-1, keepdims=True) * u

    try:
        solution = _solve.solve(A, B, C)
    except SolveError as error:
        raise SolveError(
            f"G was not found. {_PERIODIC} The shifted equation failed with {error}", error.solution
        ) from None
    G = _without_negatives(chain, solution.X + u)
    G = G / xp.where(recurrent, xp.sum(G, axis=-1, keepdims=True), 1.0)
    U = chain.local + mul(chain.up, G)
    sojourn = be.factor(-U.mT)
    visits = (rates * sojourn(xp.ones_like(rates)))[..., 0]
    trapped = ~((visits > 0) & (visits < 0.01 / epsilon(be, U)))
    chain.forbid(trapped, "the chain must leave each level for good or go below it, in time", "visits", visits)
    R = _without_negatives(chain, sojourn(chain.up.mT).mT)
    U = xp.where(each(chain.discrete), U + chain.identity, U)
    G, R, U = (xp.where(each(chain.valid), M, math.nan) for M in (G, R, U))
    return Matrices(G, R, U, be.select(chain.valid, drift, math.nan), solution.iterations)


def _without_negatives(chain: Chain, M: Array) -> Array:
    """Zeros that rounding has made negative are set to zero again."""
    return chain.be.xp.where(M < 0, 0.0, M)
