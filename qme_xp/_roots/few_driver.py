"""The few roots of a sparse quadratic that lie nearest to a point: choose a shift, search from it, and verify.

The point itself is the best shift, unless a root lies on it or next to it, as a rigid body's does. That root then
swamps the others in its rounding, and the shift moves aside by a small share of their distance.
"""

import math
from typing import NamedTuple

import numpy as np

from qme_backends import HOST

from .._batch import Status, log, succeeded
from .._linalg import unit_columns
from .arnoldi import Inverted, Stalled, Subspace, distance_to_the_rest, extended
from .few_check import is_on_a_root, judge_few, tidied
from .sparse_quadratic import SparseQuadratic, equilibrated
from .staircase import Pairs

_MOST_SHIFTS = 5
_FIRST_STEP = 1e-6  # off a root, as a share of the largest roots' modulus: its square is still well above rounding
_LONGER_STEP = 100  # times the last, if that has not got off the root
_SWAMPING = 1e3  # a root this many times nearer than the last one wanted costs that one too many digits
_ASIDE = 1 / 16  # of the distance to the last root wanted
_SPARE_ROOTS = 2  # asked for beyond those wanted, so that a rough look can tell that the rest lie further
_SPARE_SEARCHES = 8  # beyond one for each root wanted
_TIED = 1e-9  # distances that differ by a smaller share are one


class FewRoots(NamedTuple):
    status: Status  # MAX_ITER if the search stalled, and BREAKDOWN if every number is a root
    pairs: Pairs | None = None
    error: float = math.nan


def nearest_first(pairs: Pairs, near: complex, count: int) -> Pairs:
    """Of a conjugate pair, the root below the real axis comes first."""
    values = pairs.values
    return pairs.take(np.lexsort((values.imag, values.real, np.abs(values - near)))[:count])


def few_roots(given: SparseQuadratic, count: int, near: complex) -> FewRoots:
    rng = np.random.default_rng(0)
    best = FewRoots(Status.BREAKDOWN)
    step = 0.0
    with HOST.scope():
        for _ in range(_MOST_SHIFTS):
            scaled, columns = equilibrated(given, abs(near + step))
            operator = _operator(scaled, near + step, count, rng)
            if operator is None:
                step = max(_LONGER_STEP * step, _FIRST_STEP * _largest_modulus(scaled, near))
                continue
            try:
                found = _search(operator, count, near, rng)
            except Stalled:
                return best if succeeded(best.status) else FewRoots(Status.MAX_ITER)

            pairs = nearest_first(tidied(scaled, found), near, count)
            status, error = judge_few(given, scaled, columns, pairs)
            if succeeded(status) or not succeeded(best.status):
                best = FewRoots(status, Pairs(pairs.values, unit_columns(columns[:, None] * pairs.vectors)), error)
            distances = np.abs(found.values - operator.shift)
            furthest = distances.max(where=np.isfinite(distances), initial=0)
            is_swamped = furthest > _SWAMPING * distances.min()
            if (succeeded(status) and not is_swamped) or step > _ASIDE * furthest / 2:
                break
            step = _ASIDE * furthest
    return best


def _operator(quadratic: SparseQuadratic, shift: complex, count: int, rng: np.random.Generator) -> Inverted | None:
    """None if the shift is a root."""
    log.info(
        f"Arnoldi: one long call to SuperLU at the shift {shift:.6g} follows, which cannot be interrupted from Python"
    )
    try:
        operator = Inverted(quadratic, shift)
    except RuntimeError as error:
        if "singular" not in str(error):
            raise MemoryError(f"the sparse LU at n = {quadratic.order} failed: {error}") from None
        return None
    distance = operator.nearest_distance(rng)
    if not 0 < distance < math.inf or is_on_a_root(operator.local, operator.weakest_direction(rng)):
        return None
    operator.gamma = distance * math.sqrt(count)  # the middle of those wanted, as they lie in a membrane
    return operator


def _largest_modulus(quadratic: SparseQuadratic, near: complex) -> float:
    """As the norms suggest it."""
    a, b, c = quadratic.around(near).norms()
    if a > 0 and c > 0:
        return math.sqrt(c / a)
    if b > 0 and c > 0:
        return c / b
    return b / a if a > 0 and b > 0 else 1.0


def _search(operator: Inverted, count: int, near: complex, rng: np.random.Generator) -> Pairs:
    """The `count` pairs nearest to `near`. Every root within a circle about the shift that holds them is found."""
    known, _ = extended(operator, Subspace.empty(operator), count + _SPARE_ROOTS, rng)
    cleared = 0.0  # no root that is not known lies nearer to the shift
    for _ in range(count + _SPARE_SEARCHES):
        pairs = nearest_first(known.pairs(operator), near, count)
        if len(pairs.values) == count:
            if np.isinf(pairs.values[-1]):
                return pairs
            needed = (abs(pairs.values[-1] - near) + abs(operator.shift - near)) * (1 - _TIED)
            if cleared >= needed or distance_to_the_rest(operator, known, rng) >= needed:
                return pairs
        known, cleared = extended(operator, known, max(_SPARE_ROOTS, count // 4), rng)
    raise Stalled
