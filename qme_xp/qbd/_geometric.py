"""What the stationary law needs of the repeating levels: R and the sum of its powers, right in every entry."""

from typing import NamedTuple

from qme_backends import Array, Backend

from .._batch import succeeded
from .._linalg import eye
from ._chain import Chain, times_before_exit
from ._check import judge_quick_sums, judge_sums
from ._drift import Drift
from ._passage import Passage, careful_passage, censor
from ._shift import by_shift
from ._sums import power_sums
from ._validity import Validity


class Geometric(NamedTuple):
    passage: Passage
    sums: Array  # (I − R)⁻¹


def quick_geometric(be: Backend, chain: Chain, drift: Drift) -> Geometric | None:
    """By a shift and a plain inverse. It reads values, and is None unless no member has lost digits by them."""
    shifted = by_shift(be, chain, drift)
    if shifted is None:
        return None
    censored = censor(be, chain, drift, shifted.G)
    R = be.matmul(chain.up, times_before_exit(be, censored.moves, censored.exits))
    sums = be.inv(eye(be, R.shape[-1], R.dtype) - R)
    status = judge_quick_sums(be, chain.down, chain.up, censored, R, sums, shifted.relaxation, drift.condition)
    if not bool(be.xp.all(succeeded(status))):
        return None
    return Geometric(Passage(shifted.G, R, censored, shifted.solution), sums)


def careful_geometric(validity: Validity, chain: Chain, drift: Drift) -> Geometric:
    """With no subtraction."""
    be = validity.be
    passage = careful_passage(validity, chain, drift)
    sums = power_sums(be, chain, passage.R)
    status = judge_sums(be, chain.down, chain.up, passage.R, sums)
    validity.require(status, "the time spent on the repeating levels", passage.solution)
    return Geometric(passage, validity.harmless(sums))
