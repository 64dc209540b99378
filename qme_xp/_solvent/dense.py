"""The dense engine: plan the rungs and climb them, for the equation and for its dual."""

import time
from typing import NamedTuple

from qme_backends import Array, Backend

from .._batch import Demand, log
from .._linalg import epsilon
from . import strategies as rungs
from .detection import survey
from .driver import Climbed, Outcome, Task, attempt, climb
from .options import Options
from .plan import plan
from .problem import Problem
from .structure import Structure
from .verdict import Verdict


class Solvents(NamedTuple):
    X: Climbed
    Y: Climbed | None  # without `dual`


def solve_dense(be: Backend, options: Options, problem: Problem, structure: Structure) -> Solvents:
    B = problem.given.B
    task = Task(options, structure, options.demand(epsilon(be, B)))
    planned = plan(options, structure, is_eager=be.can_read(B))
    since = time.perf_counter()
    first = attempt(be, task, planned[0], problem)
    X = climb(be, task, planned, problem, first.outcome, since)
    if not options.dual:
        return Solvents(X, None)

    if be.can_read(B):
        log.info("the dual equation follows")

    # The history and the callback are of X alone.
    quiet = options._replace(dual=False, control=options.control._replace(history=False, callback=None))
    if first.dual is None:
        return Solvents(X, solve_dense(be, quiet, problem.dual(), structure.dual()).X)
    planned = [planned[0], *plan(quiet, structure, is_eager=be.can_read(B))]
    return Solvents(
        X, climb(be, Task(quiet, structure.dual(), task.demand), planned, problem.dual(), first.dual, since)
    )


def solve_stack(be: Backend, options: Options, A: Array, B: Array, C: Array) -> Outcome:
    """For a caller inside the engine, which needs neither a derivative nor the band."""
    with be.scope(), be.threads_for(B.shape[-1]):
        problem, structure, _ = survey(be, options.assume, A, B, C)
        return solve_dense(be, options, problem, structure).X.outcome


def nearest_solvent(be: Backend, problem: Problem, structure: Structure) -> Verdict:
    """The minimal solvent to as many digits as can be had: by corrections from `problem.guess`, or else afresh."""
    B = problem.given.B
    options = Options(assume="general")
    task = Task(options, structure, Demand(epsilon(be, B), seeks_last_digit=True))
    planned = [rungs.GUESS, *plan(options, structure, is_eager=be.can_read(B))]
    since = time.perf_counter()
    first = attempt(be, task, rungs.GUESS, problem)
    return climb(be, task, planned, problem, first.outcome, since).outcome.verdict
