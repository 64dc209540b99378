"""The policy P and the verdict, cheapest first.

A quick solve and its count settle nearly every draw. In an eager call, the roots of the others are then counted on the
host. Only those that have n stable roots, and still no P, are worth the engine's slower rungs.
"""

import math
from functools import partial
from typing import NamedTuple

from qme_backends import Array, Backend

from .._batch import Status, for_each_member, grant, succeeded
from .._linalg import each, first_that_holds, has, scalars
from .._solve import solve_equation
from .._solvent import Columns, Control, Options, Units
from ._census import Census, census, meets_rank_condition
from ._determinacy import Count, Split, count_stable
from ._model import Verdict

_QUICK_STEPS = 24  # they resolve roots whose moduli differ by a few millionths
_NO_POLICY = (Status.NO_SOLVENT, Status.NOT_MINIMAL)  # no solvent carries the stable roots


class Coefficients(NamedTuple):
    lead: Array
    current: Array
    lag: Array


class Question(NamedTuple):
    options: Options
    threshold: float


class Decision(NamedTuple):
    P: Array  # differentiable; of no use unless the model is determinate
    status: Array  # of the solve that gave P
    units: Units | None  # in which the model is well scaled, unless it is so as given
    counted: Count
    is_singular: Array  # whether the equations were shown to be dependent


def decide(be: Backend, question: Question, given: Coefficients) -> Decision:
    if not be.can_read(*given):
        return _attempt(be, question, given)
    n = given.current.shape[-1]
    quick = question.options._replace(control=Control(max_iter=_QUICK_STEPS), may_use_host=False)
    decision = _attempt(be, question._replace(options=quick), given)
    if not be.run(_any_uncounted, None, decision.counted):
        return decision

    constants = Coefficients(*map(be.detach, given))
    decision = decision._replace(units=_explicit(be, decision.units, given.current))
    is_uncounted = (decision.counted.stable < 0) & ~has(decision.status, Status.NONFINITE_INPUT)
    found = census(be, question.threshold, constants, is_uncounted, Census(decision.counted, decision.is_singular))
    decision = decision._replace(counted=found.counted, is_singular=found.is_singular)

    lacks_P = (decision.counted.stable == n) & ~succeeded(decision.status)
    decision = be.repair(lacks_P, partial(_in_given_units, be, question.options), (given, lacks_P, decision), decision)

    # Units can be so wild that no P is shown accurate in them. The verdict is not to depend on that.
    lacks_P = lacks_P & ~succeeded(decision.status)
    decision = be.repair(lacks_P, partial(_in_own_units, be, question.options), (given, lacks_P, decision), decision)

    # A long chain of blocks can make the whole look dependent, where P is only too large to be found.
    is_accused = lacks_P & has(decision.status, *_NO_POLICY)
    check = partial(meets_rank_condition, question.threshold)
    is_cleared = for_each_member(be, is_accused, check, tuple(constants), current=be.xp.zeros_like(is_accused))
    return decision._replace(status=first_that_holds(be, [(is_cleared, Status.INACCURATE)], decision.status))


def verdict_of(be: Backend, decision: Decision) -> Array:
    n = decision.P.shape[-1]
    stable = decision.counted.stable
    failures = [
        (decision.is_singular, Verdict.RANK_FAILURE),
        (stable < 0, Verdict.UNDECIDED),
        (stable > n, Verdict.INDETERMINATE),
        (stable < n, Verdict.NO_STABLE_SOLUTION),
        (has(decision.status, *_NO_POLICY), Verdict.RANK_FAILURE),
    ]
    return grant(be, succeeded(decision.status) & (stable == n), first_that_holds(be, failures, Verdict.UNDECIDED))


def _any_uncounted(be: Backend, static: None, count: Count) -> Array:
    return be.any(count.stable < 0)


def _attempt(be: Backend, question: Question, given: Coefficients) -> Decision:
    answer = solve_equation(be, question.options, *given)
    P = answer.solution.X
    status = answer.solution.status
    static = (question.threshold, answer.structure.few_columns)
    constants = Coefficients(*map(be.detach, given))
    count = be.run(_count, static, constants, be.detach(P), status, answer.error, answer.units)
    return Decision(P, status, answer.units, count, is_singular=scalars(be, P, False, be.xp.bool))


def _in_given_units(be: Backend, options: Options, given: Coefficients, wanted: Array, decision: Decision) -> Decision:
    """Solve again, with every rung."""
    # A library may hand over the other draws too, and they are not to reach the slow rungs.
    only_wanted = (be.xp.where(each(wanted), M, math.nan) for M in given)
    solution = solve_equation(be, options, *only_wanted).solution
    return decision._replace(P=solution.X, status=solution.status)


def _in_own_units(be: Backend, options: Options, given: Coefficients, wanted: Array, decision: Decision) -> Decision:
    """The same, in the units in which the model is well scaled."""
    units = decision.units
    assert units is not None
    scaled = _in_given_units(be, options, Coefficients(*units.coefficients(*given)), wanted, decision)
    return scaled._replace(P=units.inverse().solvent(scaled.P))


def _count(
    be: Backend,
    static: tuple[float, Columns | None],
    given: Coefficients,
    P: Array,
    status: Array,
    error: Array,
    units: Units | None,
) -> Count:
    threshold, columns = static
    is_solved = succeeded(status)
    A, B, C = given if units is None else units.coefficients(*given)
    X = P if units is None else units.solvent(P)
    scale = scalars(be, P, 1.0) if units is None else units.roots
    count = count_stable(be, columns, Split(A, B, C, X, error, threshold / scale), is_solved)
    return count._replace(nearest=count.nearest * scale)


def _explicit(be: Backend, units: Units | None, M: Array) -> Units:
    if units is not None:
        return units
    roots = scalars(be, M, 1.0)
    ones = be.full(tuple(M.shape[:-1]), 1.0, roots.dtype)
    return Units(ones, ones, roots)
