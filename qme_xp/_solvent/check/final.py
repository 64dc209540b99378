"""The last step of the check, on the X that the caller gets: its signs and zeros, its range, and what was assumed."""

from functools import partial

from qme_backends import Array, Backend

from ..._batch import Demand, Status, grant, succeeded, underflows
from ..._linalg import compiled, first_that_holds, has
from ..hypotheses import Signed
from ..options import Task
from ..problem import Problem
from ..residual import residual_of
from . import signs
from .verdict import Verdict, accepts


@compiled
def is_final(be: Backend, problem: Problem, verdict: Verdict) -> Array:
    """Whether every member has succeeded, and `finalised` would change none. It is for an eager solve."""
    is_doubtful = ~succeeded(verdict.status) | underflows(be, verdict.X, problem.given.C)
    if signs.has_signs(be, verdict.X):
        is_doubtful = is_doubtful | signs.is_suspect(be, verdict.X)
    return ~be.xp.any(is_doubtful)


def is_open(be: Backend, task: Task, problem: Problem, verdict: Verdict) -> Array:
    """The members that have failed, or that `finalised` may change."""
    verdict, is_suspect = _with_last_failures(be, problem, verdict)
    has_failed = ~succeeded(verdict.status)
    if is_suspect is None or task.options.precision == "entrywise":
        return has_failed
    _, is_flawed = _flawed_members(be, problem, verdict)
    return has_failed | (is_suspect & is_flawed)


def finalised(be: Backend, task: Task, problem: Problem, verdict: Verdict) -> Verdict:
    verdict, is_suspect = _with_last_failures(be, problem, verdict)
    if is_suspect is None or task.options.precision == "entrywise":  # which keeps every sign and zero by itself
        return verdict

    def restore(problem: Problem, verdict: Verdict) -> Verdict:
        eq, is_flawed = _flawed_members(be, problem, verdict)
        return be.repair(is_flawed, partial(_restored, be, demand=task.demand), (problem, eq, verdict), verdict)

    return be.repair(is_suspect, restore, (problem, verdict), verdict)


@compiled
def _with_last_failures(be: Backend, problem: Problem, verdict: Verdict) -> tuple[Verdict, Array | None]:
    """Also the members whose signs have to be looked at, if X can have any."""
    status = verdict.status
    failures = [(succeeded(status) & underflows(be, verdict.X, problem.given.C), Status.INACCURATE)]
    if problem.has_structure is not None:
        failures.insert(0, (~problem.has_structure & ~has(status, Status.NONFINITE_INPUT), Status.WRONG_STRUCTURE))
    status = first_that_holds(be, failures, status)
    is_suspect = succeeded(status) & signs.is_suspect(be, verdict.X) if signs.has_signs(be, verdict.X) else None
    return verdict._replace(status=status), is_suspect


@compiled
def _flawed_members(be: Backend, problem: Problem, verdict: Verdict) -> tuple[Signed, Array]:
    """The equation in the paper's signs, and the members that may have something to restore."""
    eq = signs.signed_form(be, problem)
    return eq, succeeded(verdict.status) & signs.may_be_wrong(be, eq, verdict.X)


@compiled
def _restored(be: Backend, problem: Problem, eq: Signed, verdict: Verdict, *, demand: Demand) -> Verdict:
    X = signs.restored(be, eq, verdict.X)
    residual = residual_of(be, problem, problem.to_scaled(X))
    # Each entry moves to a value that the solvent is proven to have, or towards it, so the error cannot grow.
    status = grant(be, accepts(demand, residual, verdict.error), Status.INACCURATE)
    return verdict._replace(X=X, status=status, residual=residual.given)
