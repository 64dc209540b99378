"""The few roots of a sparse quadratic that lie nearest to a point: choose a shift, search from it, and verify.

The point itself is the best shift, unless a root lies on it or next to it, as a rigid body's does. That root then
swamps the others in its rounding, and the shift moves aside by a small share of their distance.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.optimize

from qme_backends import HOST

from .._batch import Status, log, succeeded
from .._linalg import sparse_row_sums, unit_columns
from .arnoldi import SWAMPING, Inverted, Stalled, nearest_pairs
from .few_check import is_backward_stable, judge_few, with_real_double_roots
from .forward import TWO_DIGITS, Estimate, is_ordinary, with_forward_errors
from .rigid import with_zero_roots
from .sparse_quadratic import SparseQuadratic, equilibrated
from .staircase import Pairs

_MOST_SHIFTS = 8
_FIRST_STEP = 1e-7  # off a root, as a share of the largest roots' modulus: its square is still above rounding
_LONGER_STEP = 10  # times the last, if that has not got off the root
_ASIDE = 1 / 16  # of the distance to the last root wanted
_IN_SIGHT = 1e12  # times the nearest root's distance. A root beyond may pass for an infinite one


class FewRoots(NamedTuple):
    status: Status  # MAX_ITER if the search stalled, and BREAKDOWN if every number is a root
    found: Estimate | None = None


def few_roots(given: SparseQuadratic, eps: float, count: int, near: complex) -> FewRoots:
    """`eps` is that of the caller's dtype."""
    rng = np.random.default_rng(0)
    status = Status.BREAKDOWN
    found = None
    step = 0.0
    with HOST.scope():
        for _ in range(_MOST_SHIFTS):
            scaled, columns = equilibrated(given, abs(near + step))
            operator = _operator(scaled, near + step, count, rng)
            if operator is None:
                step = max(_LONGER_STEP * step, _FIRST_STEP * _largest_modulus(scaled, near))
                continue
            try:
                latest = _estimated(given, eps, scaled, columns, operator, count, near, rng)
            except Stalled:
                return FewRoots(Status.MAX_ITER)

            found = latest if found is None else _merged(found, latest, near)
            status = judge_few(given, found.pairs)
            distances = np.abs(latest.pairs.values - operator.shift)
            furthest = distances.max(where=np.isfinite(distances), initial=0)
            may_be_finite = not succeeded(status) or _has_row_beyond(given, _IN_SIGHT * distances.min())
            if np.isinf(distances).any() and may_be_finite:  # they are so swamped that they look infinite
                status = Status.INACCURATE
                step = max(SWAMPING * min(furthest, distances.min()), _ASIDE * max(furthest, operator.gamma))
            elif furthest > SWAMPING * distances.min() or (not succeeded(status) and step < _ASIDE * furthest / 2):
                status = Status.INACCURATE
                step = max(_ASIDE * furthest, 2 * step)
            else:
                break
            found = found.take(distances <= SWAMPING * distances.min())
    return FewRoots(status, found)


def _has_row_beyond(quadratic: SparseQuadratic, modulus: float) -> bool:
    """Whether some row has mass or damping, but too little to match its stiffness at that modulus."""
    a, b, c = (sparse_row_sums(abs(M)) for M in quadratic)
    forces = (a * modulus + b) * modulus
    return bool(np.any((forces > 0) & (forces < c)))


def _merged(earlier: Estimate, later: Estimate, near: complex) -> Estimate:
    """The later roots, and in their place any earlier one that is more accurate. A shift blurs those far below it."""
    sound = np.flatnonzero(is_ordinary(earlier.pairs.values) & (earlier.errors < TWO_DIGITS))
    candidates = np.flatnonzero(is_ordinary(later.pairs.values))
    distances = np.abs(earlier.pairs.values[sound, None] - later.pairs.values[candidates])
    rows, columns = scipy.optimize.linear_sum_assignment(distances)
    is_better = earlier.errors[sound[rows]] < later.errors[candidates[columns]]
    old = sound[rows[is_better]]
    new = candidates[columns[is_better]]
    values, vectors = later.pairs
    values[new], vectors[:, new] = earlier.pairs.take(old)
    later.errors[new] = earlier.errors[old]
    return later.take(later.pairs.nearest(near))


def _estimated(
    given: SparseQuadratic,
    eps: float,
    scaled: SparseQuadratic,
    columns: np.ndarray,
    operator: Inverted,
    count: int,
    near: complex,
    rng: np.random.Generator,
) -> Estimate:
    """The wanted pairs in the caller's units, nearest first, from one shift."""

    def search(quadratic: SparseQuadratic, operator: Inverted) -> Pairs:
        pairs = nearest_pairs(operator, count, near, rng)
        # Roots beyond the wanted ones help to refine them, unless they are swamped.
        distances = np.abs(pairs.values - operator.shift)
        is_kept = distances <= SWAMPING * distances.min()
        is_kept[pairs.nearest(near, count)] = True
        return with_zero_roots(quadratic, operator, pairs.take(is_kept), rng)

    def to_given(pairs: Pairs) -> Pairs:
        return Pairs(pairs.values, unit_columns(columns[:, None] * pairs.vectors))

    def is_stable(pairs: Pairs) -> np.ndarray:
        return is_backward_stable(given, to_given(pairs))

    right = search(scaled, operator)
    left = right if scaled.is_symmetric else search(scaled.transposed(), operator.transposed())
    pairs, errors = with_forward_errors(scaled, eps, right, left, is_stable)
    pairs = with_real_double_roots(given, to_given(pairs))
    return Estimate(pairs, errors).take(pairs.nearest(near, count))


def _operator(quadratic: SparseQuadratic, shift: complex, count: int, rng: np.random.Generator) -> Inverted | None:
    """None if the shift is a root."""
    log.info(
        f"Arnoldi: one long call to SuperLU at the shift {shift:.6g} follows, which cannot be interrupted from Python"
    )
    try:
        operator = Inverted.at(quadratic, shift)
    except RuntimeError as error:
        if "singular" not in str(error):
            raise MemoryError(f"the sparse LU at n = {quadratic.order} failed: {error}") from None
        return None
    if operator.is_on_a_root(rng):
        return None
    distance = operator.natural_distance(rng)
    if not 0 < distance < math.inf:  # every root is infinite
        return operator
    return operator._replace(gamma=distance * math.sqrt(count))  # the middle of those wanted, as they lie in a membrane


def _largest_modulus(quadratic: SparseQuadratic, near: complex) -> float:
    """As the norms suggest it."""
    a, b, c = quadratic.around(near).norms()
    if a > 0 and c > 0:
        return math.sqrt(c / a)
    if b > 0 and c > 0:
        return c / b
    return b / a if a > 0 and b > 0 else 1.0
