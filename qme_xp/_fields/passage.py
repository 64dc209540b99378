"""G, R and U of a chain: by a shift where it has one closed class, and with no subtraction otherwise."""

import math
from typing import NamedTuple

from qme_backends import Array, Solver

from .._accuracy.signs import reachable
from .._engine import Options, solve_equation
from .._equation.results import Solution, SolveError
from .._linalg.dtypes import epsilon
from .._linalg.m_matrix import differentiable_inverse
from .._linalg.matrix import diagonal, off_diagonal
from .._linalg.patterns import pattern_product
from .._linalg.scalars import each
from .chain import Chain, balance, closed_classes, cycles, without


class Drift(NamedTuple):
    phases: Array  # the stationary row vector, if there is one closed class
    drift: Array  # of the closed class that rises fastest
    noise: Array  # the size below which that is rounding
    single: Array  # whether there is one closed class, in which `phases` is accurate


def find_drift(chain: Chain, general: bool) -> Drift:
    """Traced code cannot look for several closed classes, so it allows for them only if `general`."""
    be, xp = chain.be, chain.be.xp
    generator = chain.down + chain.local + chain.up + chain.slack * chain.identity
    phases, mixing, single = balance(be, generator)
    if chain.readable:  # classes that hardly meet are as good as closed
        single = single & (mixing < _stiffness(chain))
    rows, marks = phases, xp.ones_like(phases[..., :1], dtype=xp.bool)
    if not bool(xp.all(single)) if chain.readable else general:
        marks = closed_classes(be, generator)
        rows = cycles(be, generator, marks)
        phases = xp.sum(xp.where(marks, rows, 0.0), axis=-2, keepdims=True)
    rise, fall = (be.matmul(rows, be.row_sums(M)[..., None]) for M in (chain.up, chain.down))
    drift, size = (xp.max(xp.where(marks, x, -math.inf), axis=(-2, -1)) for x in (rise - fall, rise + fall))
    still = xp.any(marks & (rise + fall <= 0), axis=(-2, -1)) & xp.all(chain.slack == 0, axis=(-2, -1))
    chain.forbid(
        still, "the chain must move down at some positive rate, or else up", "its mean rate of moving", 0 * size
    )
    return Drift(phases, drift, 8 * epsilon(be, phases) * size, single)


def _stiffness(chain: Chain) -> float:
    """The number of jumps beyond which a wait costs the shifted equation too many digits."""
    return epsilon(chain.be, chain.up) ** -0.4


class Passage(NamedTuple):
    G: Array
    R: Array
    U: Array  # as a generator
    iterations: Array


def passage(chain: Chain, drift: Drift, general: bool) -> Passage:
    """`general` asks for the method with no subtraction."""
    be, xp, mul = chain.be, chain.be.xp, chain.be.matmul
    solution = None
    if not general and (not chain.readable or bool(xp.all(drift.single))):
        solution, G = _by_shift(chain, drift)
        # More roots lie on the unit circle if the chain is periodic and has no drift, or near it if it is stiff.
        quick = solution.iterations <= math.ceil(math.log2(_stiffness(chain)))
        if chain.readable and not bool(xp.all(solution.success & quick)):
            solution = None
    if solution is None:
        options = Options(precision="entrywise")
        solution = solve_equation(be, options, chain.up, chain.local, chain.down, slack=be.detach(chain.slack)).solution
        G = solution.X
        # What the rows of G lack is lost for good.
        lack = 1 - be.row_sums(G)[..., None]
        lack = without(
            be, lack, (lack < 0) | (each(drift.drift <= drift.noise) & xp.all(chain.slack == 0, axis=-2, keepdims=True))
        )
        exits = chain.slack + be.row_sums(chain.down)[..., None] + mul(chain.up, lack)
        moves = off_diagonal(be, chain.local + mul(chain.up, G))
        U = moves - chain.identity * (exits + be.row_sums(moves)[..., None])
        times = differentiable_inverse(be, moves, xp.ones_like(exits), exits)
        R, sojourn = mul(chain.up, times), xp.sum(times, axis=-2)
    else:
        pattern = reachable(be, chain.up, chain.local, chain.down)
        G = without(be, G, (G < 0) | ~pattern_product(be, pattern, chain.down != 0))
        G = G / xp.where(each(drift.drift <= drift.noise), be.row_sums(G)[..., None], 1.0)
        U = chain.local + mul(chain.up, G)
        solve: Solver = be.factor(-U.mT)
        R, sojourn = solve(chain.up.mT).mT, solve(xp.ones_like(G[..., :1]))[..., 0]
        R = without(be, R, (R < 0) | ~pattern_product(be, chain.up != 0, pattern))
    visits = -diagonal(be, chain.local) * sojourn
    rule = "the chain must leave each level for good or go below it, in time"
    chain.forbid(~((visits > 0) & (visits < 0.01 / epsilon(be, U))), rule, "visits", visits)
    if chain.readable and not bool(xp.all(solution.success)):
        raise SolveError("G was not found to full accuracy: the chain is too stiff for this precision.", solution)
    chain.valid = chain.valid & solution.success
    return Passage(G, R, U, solution.iterations)


def _by_shift(chain: Chain, found: Drift) -> tuple[Solution, Array]:
    """One root is 1, and the drift says on which side of the gap. Shifting it away widens the gap.

    With no drift it is a double root, and both shifts apply.
    """
    be, xp, mul, (phases, drift, noise, single) = chain.be, chain.be.xp, chain.be.matmul, found
    A, B, C = chain.up, chain.local, chain.down
    chain.valid = chain.valid & single

    # Beyond the gap: α up G = α down for the phases' vector α, so the root moves to infinity and G stays.
    alpha = xp.where(each(drift >= -noise), phases, 0.0)
    rates = -diagonal(be, B)[..., None]
    weights = rates / mul(phases, rates)
    weights = xp.where(xp.isfinite(weights), weights, 0.0)
    A, B = A - weights * mul(alpha, A), B + weights * mul(alpha, C)

    # Within the gap: G 1 = 1, so G − 1 uᵀ has the root at zero instead, for any u that sums to one.
    landing = mul(phases, C)
    total = xp.sum(landing, axis=-1, keepdims=True)
    u = xp.where(each(drift <= noise), landing / xp.where(total > 0, total, 1.0), 0.0)
    B, C = B + be.row_sums(A)[..., None] * u, C - be.row_sums(C)[..., None] * u
    solution = solve_equation(be, Options(may_use_host=False), A, B, C).solution
    return solution, solution.X + u
