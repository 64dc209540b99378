"""G, R, U and the drift, from the blocks of one chunk."""

from copy import copy
from functools import partial
from typing import NamedTuple

from qme_backends import Array, map_arrays

from .._batch import Fallback, with_derivative_of
from .._linalg import each, unboxed
from ._callback import eager_results
from ._chain import Chain, generator
from ._derivative import differentiable
from ._drift import Drift
from ._passage import Passage, careful_passage, passage_from, quick_passage, stable_passage
from ._reader import Reader
from ._solver import checked_drift
from ._validity import Validity

RESULTS = 3  # matrices for each chain


class Found(NamedTuple):
    """The fields of `Matrices`."""

    G: Array
    R: Array
    U: Array
    drift: Array
    iterations: Array


def find_matrices(reader: Reader, *, killing: bool, precision: str) -> Found:
    """The quick way is tried first if it may be, and then the careful."""
    be = reader.be
    validity = reader.validity
    chain = reader.chain(killing=killing)
    may_be_quick = validity.is_eager and precision == "standard" and not killing
    unit = chain.time_unit(be)
    chain = map_arrays(lambda rates: rates * each(unit), chain)
    drift = checked_drift(validity, chain, may_be_quick=may_be_quick)
    chain = chain.made_harmless(validity)
    if validity.fallback is Fallback.HOST:
        return _by_callback(reader, chain, drift, unit, killing=killing, precision=precision)

    passage = quick_passage(validity, chain, drift) if may_be_quick else None
    if passage is None:
        passage = careful_passage(validity, chain, drift, killing=killing)
    return _results(reader, validity, passage, drift, unit)


def _by_callback(reader: Reader, chain: Chain, drift: Drift, unit: Array, *, killing: bool, precision: str) -> Found:
    be = reader.be
    validity = reader.validity
    trial = copy(validity)
    constants = map_arrays(be.detach, (chain, drift))
    passage = careful_passage(trial, *constants, killing=True) if killing else stable_passage(trial, *constants)
    first = _results(reader, trial, passage, drift, unit)
    work = partial(find_matrices, killing=killing, precision=precision)
    found = eager_results(reader, trial.is_open, work, first, results=RESULTS)

    # The rest serves derivatives alone, which follow from G whoever found it. Without any, the compiler drops it.
    validity.keep(~be.xp.isnan(found.drift))
    G = differentiable(validity, chain, drift, validity.harmless(found.G), validity.is_valid, killing=killing)
    again = _results(reader, validity, passage_from(validity, chain, drift, G, passage.solution), drift, unit)
    attached = map_arrays(partial(with_derivative_of, be), again._replace(iterations=None), found)
    return attached._replace(iterations=found.iterations)


def _results(reader: Reader, validity: Validity, passage: Passage, drift: Drift, unit: Array) -> Found:
    be = reader.be
    validity.require(drift.status, "the drift", passage.solution)
    U = generator(be, passage.censored.moves, passage.censored.exits) / each(unit)
    if not validity.is_eager or bool(be.xp.any(reader.is_discrete)):
        U = be.xp.where(each(reader.is_discrete), reader.given["local"] + passage.censored.returns / each(unit), U)
    return Found(
        G=validity.result(passage.G),
        R=validity.result(passage.R),
        U=validity.result(U),
        drift=unboxed(validity.result(drift.value / unit)),
        iterations=passage.solution.iterations,
    )
