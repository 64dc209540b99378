"""What the stationary law needs of the repeating levels: R and the sum of its powers, right in every entry."""

from typing import NamedTuple

from qme_backends import Array, Backend

from .._batch import Demand, succeeded
from .._linalg import epsilon, eye
from ._chain import Chain, times_before_exit
from ._check import judge_quick_sums, judge_sums
from ._derivative import differentiable
from ._drift import Drift
from ._passage import Passage, censor, checked_descent, passage_from, require_memory
from ._shift import by_shift
from ._sums import power_sums
from ._validity import Validity

_LONG_PASSAGE = 16  # times κ²: one passage in some thousands has more moves than this


class Geometric(NamedTuple):
    passage: Passage
    sums: Array  # (I − R)⁻¹


def quick_geometric(validity: Validity, chain: Chain, drift: Drift) -> Geometric | None:
    """By a shift and a plain inverse. It reads values, and is None unless no member has lost digits by them."""
    be = validity.be
    shifted = None if _expects_tiny_entries(be, drift) else by_shift(be, chain, drift)
    if shifted is None:
        return None
    G = differentiable(validity, chain, drift, shifted.G, _has_derivative(be, drift))
    censored = censor(be, chain, drift, G)
    R = be.matmul(chain.up, times_before_exit(be, censored.moves, censored.exits))
    sums = be.inv(eye(be, R.shape[-1], R.dtype) - R)
    status = judge_quick_sums(be, chain.down, chain.up, censored, R, sums, shifted.relaxation, drift.condition)
    if not bool(be.xp.all(succeeded(status))):
        return None
    return Geometric(Passage(G, R, censored, shifted.solution), sums)


def careful_geometric(validity: Validity, chain: Chain, drift: Drift) -> Geometric:
    """With no subtraction."""
    be = validity.be
    require_memory(validity, chain)
    solution, duration = checked_descent(validity, chain)
    has_derivative = solution.success & _has_derivative(be, drift)
    G = differentiable(validity, chain, drift, validity.harmless(solution.X), has_derivative)
    passage = passage_from(validity, chain, drift, G, solution)
    sums = power_sums(be, chain.up, passage.censored.moves, duration, passage.R)
    status = judge_sums(be, chain.down, chain.up, passage.R, sums)
    validity.require(status, "the time spent on the repeating levels", solution)
    return Geometric(passage, validity.harmless(sums))


def _expects_tiny_entries(be: Backend, drift: Drift) -> bool:
    """In G, which a shift gets right in the norm only: a phase is very rare, or passages end before the phases mix."""
    has_rare_phase = be.xp.any((drift.phases > 0) & (drift.phases < epsilon(be, drift.phases)), axis=(-2, -1))
    return bool(be.xp.any(has_rare_phase | (drift.mixing > _LONG_PASSAGE * drift.condition**2)))


def _has_derivative(be: Backend, drift: Drift) -> Array:
    """Whether the drift has the digits that a derivative of the law is promised."""
    eps = epsilon(be, drift.condition)
    return eps * drift.condition <= Demand(eps).acceptable_error
