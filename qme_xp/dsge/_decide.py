"""The policy P and the verdict.

The iterations and a count by products settle nearly every draw. The roots of the others are counted by eigenvalues, and
in an eager call on the host. Only those that have n stable roots, and still no P, are worth the solver's last resorts.
"""

import math
from functools import partial
from typing import Any, NamedTuple

from qme_backends import HOST, Array, Backend

from .._batch import Fallback, Status, call_back, for_each_member, grant, succeeded
from .._linalg import dense, each, first_that_holds, has, scalars
from .._solvent import (
    Options,
    Problem,
    Task,
    Units,
    differentiable,
    fall_back,
    first_attempt,
    last_resorts,
    minimal_solvent,
    set_up,
    solve_dense,
)
from ._determinacy import Count, count_stable
from ._host_count import count_on_host, meets_rank_condition
from ._model import Verdict

_NO_POLICY = (Status.NO_SOLVENT, Status.NOT_MINIMAL)  # no solvent carries the stable roots


class Coefficients(NamedTuple):
    lead: Array
    current: Array
    lag: Array


class Decision(NamedTuple):
    status: Array  # of the solve that gave P
    counted: Count
    is_singular: Array  # whether the equations were shown to be dependent
    may_have_unit_root: Array


def decide(
    be: Backend, options: Options, threshold: float, given: Coefficients
) -> tuple[Array, Units | None, Decision]:
    """P, which is differentiable and of no use unless the model is determinate; its scaling; and what was found."""
    options = options._replace(may_use_host=False)
    task, problem = set_up(be, options, *given)
    if task.fallback is Fallback.HOST:
        best, decision = _by_callback(be, task, threshold, problem)
    else:
        best, decision = _decided(be, task, threshold, problem)
    return differentiable(be, task, given, problem, best, succeeded(best.status)), problem.units, decision


def _by_callback(be: Backend, task: Task, threshold: float, problem: Problem) -> tuple[Any, Decision]:
    """The first attempt and the count by products, and the eager verdict wherever those leave a doubt."""
    best, is_open = first_attempt(be, problem, task=task)
    count = partial(count_stable, threshold=threshold, columns=task.structure.few_columns)
    counted, _, may_have_unit_root = count(be, problem, best, by_products_alone=True)
    decision = Decision(best.status, counted, be.xp.zeros_like(is_open), may_have_unit_root)

    def on_host(*given: Array) -> tuple[Any, Decision]:
        eager_task, problem = set_up(HOST, task.options, *given)
        return _decided(HOST, eager_task, threshold, problem)

    return call_back(be, is_open | (counted.stable < 0), on_host, problem.as_passed, (best, decision))


def _decided(be: Backend, task: Task, threshold: float, problem: Problem) -> tuple[Any, Decision]:
    """The solver's verdict on P, and the decision."""
    best = solve_dense(be, task, problem).X
    columns = task.structure.few_columns
    counted, is_complete, may_have_unit_root = count_stable(be, problem, best, threshold=threshold, columns=columns)
    is_singular = scalars(be, best.X, False, be.xp.bool)

    if task.is_eager and not is_complete:
        constants = tuple(dense(be, M) for M in problem.given.coefficients)
        is_uncounted = (counted.stable < 0) & ~has(best.status, Status.NONFINITE_INPUT)
        counted, is_singular = count_on_host(be, threshold, constants, is_uncounted, (counted, is_singular))
        is_square = counted.stable == task.structure.order
        best = fall_back(be, task, last_resorts(task), problem, best, wanted=is_square)
        if problem.units is not None:
            lacks_P = is_square & ~succeeded(best.status)
            best = be.repair(lacks_P, partial(_of_scaled_model, be, task.options), (problem, lacks_P), best)

        # A long chain of blocks can make the whole look dependent, where P is only too large to be found.
        is_accused = is_square & has(best.status, *_NO_POLICY)
        check = partial(meets_rank_condition, threshold)
        is_cleared = for_each_member(be, is_accused, check, constants, current=be.xp.zeros_like(is_accused))
        best = best._replace(status=first_that_holds(be, [(is_cleared, Status.INACCURATE)], best.status))
    return best, Decision(best.status, counted, is_singular, may_have_unit_root)


def _of_scaled_model(be: Backend, options: Options, problem: Problem, wanted: Array) -> Any:
    """A model can be so badly scaled that no P is shown accurate in its units. Its verdict is not to depend on that."""
    # A library may hand over the other draws too, and they are not to reach the host.
    only_wanted = (be.xp.where(each(wanted), M, math.nan) for M in problem.scaled.coefficients)
    found = minimal_solvent(be, options._replace(assume="auto", may_use_host=True), *only_wanted)
    return found._replace(X=problem.to_given(found.X))


def verdict_of(be: Backend, n: int, decision: Decision) -> Array:
    stable = decision.counted.stable
    failures = [
        (decision.is_singular, Verdict.RANK_FAILURE),
        (stable < 0, Verdict.UNDECIDED),
        (stable > n, Verdict.INDETERMINATE),
        (stable < n, Verdict.NO_STABLE_SOLUTION),
        (has(decision.status, *_NO_POLICY), Verdict.RANK_FAILURE),
    ]
    return grant(be, succeeded(decision.status) & (stable == n), first_that_holds(be, failures, Verdict.UNDECIDED))
