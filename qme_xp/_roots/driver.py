"""All 2n eigenpairs of one problem on the host. Ever dearer methods propose them, until the check is met."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from qme_backends import HOST

from .. import _crossovers as crossovers
from .._linalg import EPS
from .._solvent import is_singular
from . import methods
from .check import LEEWAY, Errors, Spectrum, backward_errors, judge_pairs, rounding_level
from .forward import is_ordinary
from .methods import Ends
from .nullity import Rounding, chains_at_zero
from .quadratic import BAND, Quadratic, ScaledQuadratic
from .staircase import Pairs

_NEWTON_STEPS = 4  # enough to take one correct digit to sixteen


class _RankTolerance(NamedTuple):
    """How much to put down to rounding in the decisions about rank."""

    zero: Rounding
    infinite: Rounding


# The doubt goes to an infinite root, since a huge one made of rounding may have either sign. It goes against a zero
# root, since a small one beside a penalty spring is real. Where the check objects, the entries are trusted more.
_RANK_TOLERANCES = (
    _RankTolerance(zero=Rounding(2), infinite=Rounding(8, moves_vectors=True)),
    _RankTolerance(zero=Rounding(2), infinite=Rounding(2)),
    _RankTolerance(zero=Rounding(0), infinite=Rounding(0)),
)


class _Candidate(NamedTuple):
    pairs: Pairs
    errors: Errors


def eigenpairs(A: np.ndarray, B: np.ndarray, C: np.ndarray, eps: float = EPS) -> Spectrum | None:
    """The best pairs that were found, in double precision and by ascending modulus; None for a singular problem.

    Of a conjugate pair, the root below the real axis comes first. The caller looks at `is_accepted`.
    With a larger `eps` the search ends sooner, as if the arithmetic had that precision.
    """
    quadratic = Quadratic(A, B, C)
    with HOST.scope():
        if is_singular(*quadratic.at(quadratic.centre).coefficients):
            return None
        best = None
        for ends in _possible_ends(quadratic):
            spectrum = _with_ends(quadratic, ends, eps)
            best = spectrum if best is None else min(best, spectrum, key=_rank)
            if best.is_accepted:
                break
    if best is None:
        return None  # more than 2n roots, however the entries are read
    order = Pairs(best.values, best.vectors).nearest()
    return best._replace(values=best.values[order], vectors=best.vectors[:, order])


def _rank(spectrum: Spectrum) -> tuple[bool, float]:
    return not spectrum.is_accepted, spectrum.error


def _possible_ends(quadratic: Quadratic) -> Iterator[Ends]:
    seen = set()
    for tolerance in _RANK_TOLERANCES:
        zero = chains_at_zero(quadratic.coefficients[::-1], quadratic.neutral_scaling, tolerance.zero)
        infinite = chains_at_zero(quadratic.coefficients, quadratic.neutral_scaling, tolerance.infinite)
        is_new = (zero.nullities, infinite.nullities) not in seen
        seen.add((zero.nullities, infinite.nullities))
        if is_new and zero.multiplicity + infinite.multiplicity <= 2 * quadratic.order:
            yield Ends(zero, infinite)


def _with_ends(quadratic: Quadratic, ends: Ends, eps: float) -> Spectrum:
    """The best spectrum that has these zero and infinite roots."""
    n = quadratic.order
    outer_values = np.repeat([0j, np.inf], [ends.zero.multiplicity, ends.infinite.multiplicity])
    outer = Pairs(outer_values, np.c_[ends.zero.vectors, ends.infinite.vectors].astype(complex))
    if len(outer_values) == 2 * n:
        return judge_pairs(quadratic, outer, eps)

    parts = [_Candidate(outer, backward_errors(quadratic, outer))] if len(outer_values) > 0 else []
    best = Spectrum(np.full(2 * n, complex(np.nan, np.nan)), np.full((n, 2 * n), np.nan), np.inf, is_accepted=False)
    for proposal in _proposals(quadratic, ends):
        whole = _joined([*parts, proposal])
        spectrum = judge_pairs(quadratic, whole.pairs, eps, errors=whole.errors)
        best = min(best, spectrum, key=_rank)
        is_stable = proposal.errors.worse.max() <= rounding_level(n, eps)
        if spectrum.is_accepted and (is_stable or n > crossovers.MODES_QZ_MAX_ORDER):  # where QZ is too slow to try
            break
    return best


def _proposals(quadratic: Quadratic, ends: Ends) -> Iterator[_Candidate]:
    central = quadratic.at(quadratic.centre)
    if ends.infinite.multiplicity == 0:
        a, b, c = (np.abs(M).max() for M in central.coefficients)
        may_have_gap = b * b > a * c
        if may_have_gap and quadratic.order >= crossovers.ROOTS_BY_SOLVENTS_MIN_ORDER:
            yield from _attempt(quadratic, methods.by_solvents, central, ends)
        yield from _attempt(quadratic, methods.by_companion_matrix, central, ends)
    if quadratic.order >= crossovers.SCHUR_MIN_ORDER:
        yield from _attempt(quadratic, methods.by_inverted_companion, central, ends)

    # QZ is backward stable only for the roots near the scale of its units, so those that miss get a scale of their own.
    found: list[_Candidate] = []
    tried: list[int] = []
    spliced = None
    scale: int | None = quadratic.centre
    while scale is not None:
        tried.append(scale)
        for proposal in _by_qz(quadratic, scale, ends):
            found.append(proposal)
            spliced = _spliced(found, rounding_level(quadratic.order))
            yield spliced
        scale = None if spliced is None else _next_scale(quadratic, spliced, tried)
    if spliced is not None:
        yield from _polished(quadratic, spliced)


def _by_qz(quadratic: Quadratic, scale: int, ends: Ends) -> Iterator[_Candidate]:
    local = quadratic.at(scale)
    if ends.zero.multiplicity + ends.infinite.multiplicity > 0:
        for proposal in _attempt(quadratic, methods.by_deflated_qz, local, ends):
            yield proposal
            is_near = np.abs(np.log2(np.abs(proposal.pairs.values)) - scale) <= BAND // 2
            if is_near.any() and not _misses(quadratic, proposal)[is_near].any():
                return
    # In these units a small entry may have passed for a zero, and the stairs have taken out the wrong roots.
    yield from _attempt(quadratic, methods.by_plain_qz, local, ends)


def _misses(quadratic: Quadratic, candidate: _Candidate) -> np.ndarray:
    """The pairs that another scale may help."""
    return candidate.errors.scaled > rounding_level(quadratic.order) * (1 if quadratic.is_well_scaled else LEEWAY)


def _attempt(
    quadratic: Quadratic, method: Callable[[ScaledQuadratic, Ends], Pairs], local: ScaledQuadratic, ends: Ends
) -> list[_Candidate]:
    """The method's proposal, or none if LAPACK gives up."""
    with suppress(np.linalg.LinAlgError):
        return [_with_errors(quadratic, method(local, ends))]
    return []


def _with_errors(quadratic: Quadratic, pairs: Pairs) -> _Candidate:
    """Of a proposal. A zero or infinite root in it is one that was lost, since the true ones are set apart."""
    given, scaled = backward_errors(quadratic, pairs)
    return _Candidate(pairs, Errors(given, np.where(is_ordinary(pairs.values), scaled, np.inf)))


def _next_scale(quadratic: Quadratic, current: _Candidate, tried: list[int]) -> int | None:
    """That of the worst root that has had no turn; or, as a root may be lost altogether, one from the entries."""
    values = current.pairs.values
    missed = np.flatnonzero(_misses(quadratic, current))
    missed = missed[np.argsort(-current.errors.scaled[missed])]
    scales = quadratic.bands_of(values[missed][is_ordinary(values[missed])]).tolist()
    if len(missed) > 0:
        scales += quadratic.tropical_scales
    if len(tried) > 2 * quadratic.order + len(quadratic.tropical_scales):
        return None  # more scales than roots: those that miss are wandering
    return next((scale for scale in scales if np.abs(np.array(tried) - scale).min() > BAND // 2), None)


def _spliced(found: list[_Candidate], level: float) -> _Candidate:
    if len(found) == 1:
        return found[0]
    # The cost of a root is the bits by which it misses, with a backward error of one at worst.
    costs = [np.log2(np.clip(each.errors.worse, level / 2, 1) / level) for each in found]
    choices = methods.splice([each.pairs.values for each in found], costs)
    return _chosen(found, choices)


def _polished(quadratic: Quadratic, current: _Candidate) -> Iterator[_Candidate]:
    """Newton's method, for the pairs that still miss."""
    latest = current.pairs
    for _ in range(_NEWTON_STEPS):
        missed = (current.errors.worse > rounding_level(quadratic.order)) & is_ordinary(latest.values)
        if not missed.any():
            return
        stepped = methods.by_newton(quadratic, latest.take(missed))
        latest = Pairs(np.array(latest.values), np.array(latest.vectors))
        latest.values[missed] = stepped.values
        latest.vectors[:, missed] = stepped.vectors
        candidate = _with_errors(quadratic, latest)
        is_better = candidate.errors.worse < current.errors.worse
        current = _chosen([current, candidate], is_better.astype(int))
        yield current


def _joined(parts: list[_Candidate]) -> _Candidate:
    values = np.concatenate([part.pairs.values for part in parts])
    vectors = np.concatenate([part.pairs.vectors for part in parts], axis=1)
    given = np.concatenate([part.errors.given for part in parts])
    scaled = np.concatenate([part.errors.scaled for part in parts])
    return _Candidate(Pairs(values, vectors), Errors(given, scaled))


def _chosen(lists: list[_Candidate], choices: np.ndarray) -> _Candidate:
    """Each place from the list that `choices` names for it."""
    pairs, errors = _joined(lists)
    which = choices * len(choices) + np.arange(len(choices))
    return _Candidate(pairs.take(which), Errors(errors.given[which], errors.scaled[which]))
