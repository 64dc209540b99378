"""The steps from a checked chain to its law. They try the quick way, if they may, and then the careful."""

from collections.abc import Sequence
from functools import partial

from qme_backends import Array, map_arrays

from .._batch import Fallback, with_derivative_of
from .._linalg import each, off_diagonal
from ._boundary import read_level_zero, read_levels
from ._callback import eager_results
from ._chain import Chain
from ._check import Level, judge_levels
from ._drift import Drift, find_drift
from ._geometric import careful_geometric, quick_geometric
from ._reader import Reader
from ._series import Series, moment
from ._validity import Validity
from ._weights import level_weights

LAW_RESULTS = 2  # matrices for each chain


def read_law(reader: Reader, *, precision: str) -> tuple[Series, Array]:
    """The law of the reader's queues, and its mean level."""
    validity = reader.validity
    chain = reader.chain()
    repeats_from_zero = len(reader.boundary) == 0
    levels = [read_level_zero(reader, chain)] if repeats_from_zero else read_levels(reader, chain)
    may_be_quick = validity.is_eager and precision == "standard"
    law = _find_law(validity, chain, levels, repeats_from_zero=repeats_from_zero, may_be_quick=may_be_quick)
    if validity.fallback is not Fallback.HOST:
        return law
    found = eager_results(reader, validity.is_open, partial(read_law, precision=precision), law, results=LAW_RESULTS)
    return map_arrays(partial(with_derivative_of, reader.be), law, found)


def _find_law(
    validity: Validity, chain: Chain, boundary: Sequence[Level], *, repeats_from_zero: bool, may_be_quick: bool
) -> tuple[Series, Array]:
    be = validity.be
    unit = chain.time_unit(be)
    chain, boundary = map_arrays(lambda rates: rates * each(unit), (chain, tuple(boundary)))
    drift = checked_drift(validity, chain, may_be_quick=may_be_quick)
    rule = "the queue is unstable and has no stationary distribution: its drift must be negative beyond rounding"
    validity.forbid(~drift.is_stable, rule, "drift", drift.value / unit)
    chain = chain.made_harmless(validity)
    boundary = [_made_harmless(validity, level) for level in boundary]

    geometric = quick_geometric(validity, chain, drift) if may_be_quick else None
    if geometric is None:
        geometric = careful_geometric(validity, chain, drift)
    passage, sums = geometric

    if repeats_from_zero:  # then level 0 has the same returns from above as every other
        rows = level_weights(validity, [], boundary[0].moves + passage.censored.returns)
        checked = [*rows, be.matmul(rows[0], passage.R)]
    else:
        checked = rows = level_weights(validity, boundary, passage.censored.moves)
    repeating = Level(chain.moves, up=chain.up, back=chain.down)
    status = judge_levels(be, [*boundary, repeating], [*checked, be.matmul(checked[-1], passage.R)])
    validity.require(status, "the probabilities of the lowest levels", passage.solution)

    *lower, last = (row[..., 0, :] for row in rows)
    weights = Series(tuple(lower), last, passage.R, sums)
    total = moment(be, weights, 0)
    series = Series(
        lower=tuple(validity.result(vector / total[..., None]) for vector in lower),
        last=validity.result(last / total[..., None]),
        R=validity.result(passage.R),
        sums=validity.result(sums),
    )
    return series, validity.result(moment(be, weights, 1) / total)


def checked_drift(validity: Validity, chain: Chain, *, may_be_quick: bool) -> Drift:
    be = validity.be
    drift = find_drift(be, chain.made_harmless(validity), may_be_quick=may_be_quick)
    is_stuck = drift.is_still & be.xp.all(chain.slack == 0, axis=(-2, -1))
    rule = "the chain must move down at some positive rate, or else up"
    validity.forbid(is_stuck, rule, "its mean rate of moving", be.xp.zeros_like(drift.value))
    return drift


def _made_harmless(validity: Validity, level: Level) -> Level:
    if validity.is_eager:
        return level
    moves = off_diagonal(validity.be, validity.harmless(level.moves))
    return Level(moves, up=validity.harmless(level.up), back=validity.harmless(level.back))
