"""G, R and U of a chain: quickly where the check allows it, and otherwise with no subtraction."""

from typing import NamedTuple

from qme_backends import Array, Backend, map_arrays

from .._batch import Solution, memory, succeeded
from .._linalg import each, norm_inf, off_diagonal, pattern_product, row_sums, without
from .._solve import solve_equation
from .._solvent import Options
from ._chain import Chain, times_before_exit, totals
from ._check import Censored, descent_residual, judge_balance, judge_in_norm, judge_passage
from ._derivative import differentiable
from ._drift import Drift
from ._shift import by_shift
from ._sums import by_reduction
from ._validity import Validity

_CAREFUL_MATRICES = 22  # that the careful way holds, beside the chain


class Passage(NamedTuple):
    G: Array
    R: Array
    censored: Censored
    solution: Solution  # the solver's


def quick_passage(validity: Validity, chain: Chain, drift: Drift) -> Passage | None:
    """By a shift and an LU. It reads values, and is None unless every member keeps the promise in the norm."""
    be = validity.be
    xp = be.xp
    shifted = by_shift(be, chain, drift)
    if shifted is None:
        return None
    G = differentiable(validity, chain, drift, shifted.G, shifted.solution.success)
    local = chain.local(be)
    censored = censor(be, chain, drift, G)
    solve = be.factor(-(local + censored.returns).mT)
    R = solve(chain.up.mT).mT
    R = without(be, R, (R < 0) | ~pattern_product(be, chain.up != 0, shifted.pattern))
    # The inverse of −U is nonnegative, so its column sums give its norm.
    condition = norm_inf(be, local) * norm_inf(be, solve(xp.ones_like(chain.slack)))
    status = judge_in_norm(be, chain.down, chain.up, censored, G, R, condition, shifted.relaxation)
    return Passage(G, R, censored, shifted.solution) if bool(xp.all(succeeded(status))) else None


def careful_passage(validity: Validity, chain: Chain, drift: Drift, *, killing: bool) -> Passage:
    """With no subtraction, so that every entry has its digits however stiff the chain is."""
    be = validity.be
    require_memory(validity, chain)
    fixed = map_arrays(be.detach, chain)
    options = Options(precision="entrywise")
    solution, _ = solve_equation(be, options, fixed.up, fixed.local(be), fixed.down, slack=fixed.slack)
    require_leaving(validity, solution.X, "the chance of going below")
    validity.require(solution.status, "G", solution)
    G = differentiable(validity, chain, drift, validity.harmless(solution.X), solution.success, killing=killing)
    return passage_from(validity, chain, drift, G, solution)


def stable_passage(validity: Validity, chain: Chain, drift: Drift) -> Passage:
    """The same in a far smaller program, for constant rates with no killing. A chain that is not stable fails."""
    validity.keep(drift.is_stable)
    chain = chain.made_harmless(validity)
    solution, _ = checked_descent(validity, chain)
    return passage_from(validity, chain, drift, solution.X, solution)


def checked_descent(validity: Validity, chain: Chain) -> tuple[Solution, Array]:
    """G of a stable chain, detached, and the mean times of its passages."""
    be = validity.be
    fixed = map_arrays(be.detach, chain)
    G, duration, steps = by_reduction(be, fixed)
    require_leaving(validity, G, "the chance of going below")
    residual = descent_residual(be, fixed.down, fixed.moves, fixed.up, G)
    status = judge_balance(be, residual, residual)
    solution = Solution(G, None, status, succeeded(status), steps, residual, history=None)
    validity.require(status, "G", solution)
    return solution, duration


def require_memory(validity: Validity, chain: Chain) -> None:
    if validity.is_eager:
        memory.require_matrices(validity.be, _CAREFUL_MATRICES, chain.up, "a solve with no subtraction")


def require_leaving(validity: Validity, M: Array, name: str) -> None:
    """The rows of M are infinite for a phase that stays on its level for ever."""
    sums = row_sums(validity.be, M)
    rule = "the chain must leave each level for good or go below it, in time"
    validity.forbid(~validity.be.xp.isfinite(sums), rule, name, sums)


def passage_from(validity: Validity, chain: Chain, drift: Drift, G: Array, solution: Solution) -> Passage:
    """R and U with no subtraction, and checked."""
    be = validity.be
    censored = censor(be, chain, drift, G)
    times = times_before_exit(be, censored.moves, censored.exits)
    require_leaving(validity, times, "the time spent there")
    times = validity.harmless(times)
    R = be.matmul(chain.up, times)
    validity.require(judge_passage(be, chain.down, chain.up, censored, G, R, times), "R", solution)
    return Passage(G, R, censored, solution)


def censor(be: Backend, chain: Chain, drift: Drift, G: Array) -> Censored:
    """The chain on one level, until it goes below it or is lost."""
    returns = be.matmul(chain.up, G)
    is_certain = drift.is_recurrent & be.xp.all(chain.slack == 0, axis=(-2, -1))
    lost = 1 - totals(be, G)
    lost = without(be, lost, (lost < 0) | each(is_certain))
    return Censored(
        returns=returns,
        moves=off_diagonal(be, chain.moves + returns),
        exits=chain.slack + totals(be, chain.down) + be.matmul(chain.up, lost),
        is_certain=is_certain,
    )
