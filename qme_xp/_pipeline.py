"""From prepared coefficients to a verified `Solution`: scale, iterate, verify, recover.

Nothing here reads a value on the host, so the whole of it can be compiled.
"""

import math
from functools import partial
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from ._derivative import tangents
from ._driver import Control, Run, iterate
from ._equation import Problem, Units, equation, is_finite, measure
from ._matrix import doubling_limit, each, epsilon, scalars
from ._methods import METHODS, CyclicReduction, Estimate, Method, NarrowDoubling
from ._recovery import RESTARTS, recover
from ._refine import refine, single_correction, to_single
from ._scaling import equilibrate
from ._solution import Solution, Status
from ._structure import Structure, are_adjoint
from ._verify import ROUNDING, TOLERABLE, Verdict, first_that_holds, full_check, has, quick_check


class Plan(NamedTuple):
    """Everything about a solve that is known before any arithmetic. It is the key of the compiled program."""

    method: str
    control: Control
    precision: str
    dual: bool
    structure: Structure = Structure()
    narrow: bool = False  # run on the nonzero columns
    tentative: bool = False  # after a breakdown the caller will try the general step, so do not recover from one
    hasty: bool = False  # the caller will solve again if a member is in doubt, so leave out all recovery
    poison: bool = False  # fill failed members with NaN

    def choose_method(self) -> Method:
        if self.narrow:
            return NarrowDoubling()
        if self.method in ("auto", "cr"):
            shared = self.dual and self.control.tol is None and self.precision != "mixed"
            return CyclicReduction.for_structure(self.structure, with_dual=shared)
        return METHODS[self.method]


class _Outcome(NamedTuple):
    verdict: Verdict
    iterations: Array
    history: Array | None


def solve_planned(be: Backend, plan: Plan, coefficients: tuple[Array, Array, Array], start: Any) -> Solution:
    """Solve, with derivatives by the implicit function theorem. `start` is the guess, a `Support` or None."""

    def values(coefficients: Any, start: Any) -> tuple[Any, Any]:
        solution, units = _solve(be, plan, coefficients, start)
        return solution[:2], (solution._replace(X=None, Y=None), units)

    def rule(coefficients: Any, changes: Any, solvents: Any, extras: Any) -> tuple[Array, Array | None]:
        (X, Y), (solution, units) = solvents, extras
        dX = tangents(be, coefficients, changes, X, units, solution.success)
        if Y is None:
            return dX, None
        return dX, tangents(be, coefficients[::-1], changes[::-1], Y, units and units.dual(), solution.success)

    (X, Y), (solution, _) = be.with_derivative(values, rule, coefficients, start)
    return solution._replace(X=X, Y=Y)


def _solve(be: Backend, plan: Plan, coefficients: Any, start: Any) -> tuple[Solution, Units | None]:
    xp, structure = be.xp, plan.structure
    given = equation(be, *coefficients)
    problem = equilibrate(be, given, hermitian=structure.definite, paired=structure.twin or structure.adjoint)
    if start is not None and not plan.narrow:
        start = problem.to_scaled(start)

    outcome, dual = _find(be, plan, problem, start)
    X, Y, status = problem.to_given(outcome.verdict.X), None, outcome.verdict.status
    if start is not None and not plan.narrow:
        status = first_that_holds(be, [(xp.isfinite(be.norm_inf(start)), status)], Status.NONFINITE_INPUT)
    if plan.dual:
        if dual is None:
            quiet = plan._replace(dual=False, narrow=False, control=plan.control._replace(history=False, callback=None))
            dual = _find(be, quiet, problem.dual(), None)[0].verdict
        Y = problem.dual().to_given(dual.X)
        cases = [(~has(status, Status.CONVERGED) | has(dual.status, Status.CONVERGED), status)]
        status = first_that_holds(be, [*cases, (has(dual.status, Status.MAX_ITER), Status.MAX_ITER)], Status.NO_DUAL)

    success = has(status, Status.CONVERGED)
    if plan.poison:
        X, Y = (None if M is None else xp.where(each(success), M, math.nan) for M in (X, Y))
    residual = outcome.verdict.residual.given
    return Solution(X, Y, status, success, outcome.iterations, residual, outcome.history), problem.units


def _find(be: Backend, plan: Plan, problem: Problem, start: Any) -> tuple[_Outcome, Verdict | None]:
    """The outcome for X, and the verdict on Y if the same iteration gave one."""
    if plan.precision == "mixed":
        return _find_mixed(be, plan, problem, start), None
    run = iterate(be, problem, plan.choose_method(), start, plan.control)
    outcome = _Outcome(_judge(be, plan, problem, run, run.estimate), run.iterations, run.history)
    return outcome, run.dual and _judge(be, plan, problem.dual(), run, run.dual)


def _judge(be: Backend, plan: Plan, problem: Problem, run: Run, estimate: Estimate) -> Verdict:
    xp, X, tol, method = be.xp, estimate.X, plan.control.tol, plan.choose_method()
    eps, auto, extra = epsilon(be, X), plan.method == "auto", plan.precision == "extra"
    finite = is_finite(be, problem.given)
    sound, residual = quick_check(be, problem, estimate, run.iterations)
    sound = sound & run.settled
    if plan.structure.hermitian and not plan.tentative:
        # The symmetry is only the caller's word, and without it the steps showed the gap of another equation.
        for M in problem.scaled[:3]:
            sound = sound & are_adjoint(be, M, M)
    if not be.fixed_shapes and not extra and not be.any(~sound):
        return Verdict(X, scalars(be, X, 0, xp.int32), residual)

    at_limit = method.doubles and plan.control.steps(method, eps) == doubling_limit(eps)
    cases = [
        (~finite, Status.NONFINITE_INPUT),
        (sound, Status.CONVERGED),
        (run.exhausted, Status.NO_GAP if at_limit else Status.MAX_ITER),
        (run.settled, Status.INACCURATE),
    ]
    status = first_that_holds(be, cases, Status.BREAKDOWN)

    if tol is not None or not auto:
        # The method's own iterate is wanted, so it is tested as it is.
        if tol is None:
            small = xp.where(run.exhausted, residual.below(ROUNDING * eps), residual.below(TOLERABLE * eps))
        else:
            small = residual.meets(tol)
        accuracy = max(eps ** (1 / 3), 100 * math.sqrt(tol or 0))
        status = be.repair(small & ~sound, partial(full_check, be, accuracy=accuracy), (problem, X), status)

    verdict = Verdict(X, status, residual)
    if plan.hasty or not (auto or extra):
        return verdict
    doubtful = finite & ~has(status, Status.MAX_ITER)
    if not extra:
        doubtful = doubtful & ~has(status, Status.CONVERGED)
    if plan.tentative:
        doubtful = doubtful & ~has(status, Status.BREAKDOWN)

    def careful(problem: Problem, verdict: Verdict) -> Verdict:
        unproven = xp.where(has(verdict.status, Status.CONVERGED), int(Status.INACCURATE), verdict.status)
        return recover(be, problem, verdict._replace(status=unproven), tol, RESTARTS if auto else 0)

    return be.repair(doubtful, careful, (problem, verdict), verdict)


def _find_mixed(be: Backend, plan: Plan, problem: Problem, start: Any) -> _Outcome:
    """Iterate and correct in single precision; members for which that falls short are solved again in double."""
    xp, eq, control, method = be.xp, problem.scaled, plan.control, plan.choose_method()
    eps = epsilon(be, eq.B)
    single = equation(be, *(to_single(be, M) for M in eq[:3]))
    guess = start if start is None or plan.narrow else to_single(be, start)

    def report(progress: Any) -> None:
        if control.callback is not None:
            control.callback(progress._replace(X=problem.to_given(xp.astype(progress.X, eq.B.dtype))))

    rough = control._replace(tol=None, callback=control.callback and report)
    run = iterate(be, Problem(single, single, None), method, guess, rough)
    X = xp.astype(run.estimate.X, eq.B.dtype)
    # A correction leaves a small share of itself behind, so one of this size is the last that can be seen.
    X, error, _ = refine(be, eq, X, run.settled, single_correction, goal=1000)
    residual = measure(be, problem, X)
    sound = (error < eps**0.75) & residual.below(min(ROUNDING * eps, control.tol or 1))

    history = run.history
    if history is not None:
        padding = be.full((*X.shape[:-2], control.slots(method, eps) - history.shape[-1]), math.nan, error.dtype)
        history = xp.concat([xp.astype(history, error.dtype), padding], axis=-1)

    def in_double(problem: Problem, guess: Array | None) -> _Outcome:
        again = control._replace(callback=control.callback if X.ndim == 2 else None)
        standard = plan._replace(precision="standard", dual=False, control=again)
        return _find(be, standard, problem, start if plan.narrow else guess)[0]

    status = first_that_holds(be, [(sound, Status.CONVERGED)], Status.INACCURATE)
    outcome = _Outcome(Verdict(X, status, residual), run.iterations, history)
    if plan.hasty:
        return outcome
    return be.repair(~sound, in_double, (problem, None if plan.narrow else start), outcome)
