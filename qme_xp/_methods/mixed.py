"""Iterate and correct in single precision. Only the residuals are in double."""

import math

from qme_backends import Array, Backend

from .._accuracy.correction import correction
from .._accuracy.refine import Correction, refine
from .._equation.matrix import each, epsilon, scalars, times, to_single
from .._equation.problem import Equation, Problem, equation, residual
from .base import Method, Proposal
from .loop import Control, Progress, Run, iterate


def iterate_mixed(be: Backend, problem: Problem, method: Method, guess: Array | None, control: Control) -> Run:
    xp, eq = be.xp, problem.scaled
    single = Problem.unscaled(equation(be, *(to_single(be, M) for M in eq[:3])))

    def report(progress: Progress) -> None:
        if control.callback is not None:
            control.callback(progress._replace(X=problem.to_given(xp.astype(progress.X, eq.B.dtype))))

    rough = control._replace(tol=None, callback=control.callback and report)
    run = iterate(be, single, method, None if guess is None else to_single(be, guess), rough)
    # A correction leaves a small share of itself behind, so one of this size is the last that can be seen.
    goal = 1000 * epsilon(be, eq.B)
    X = refine(be, Problem.unscaled(eq), xp.astype(run.proposal.X, eq.B.dtype), run.settled, _correct, goal).X

    def solve(b: Array) -> Array:
        return xp.astype(run.proposal.solve(to_single(be, b)), b.dtype)  # type: ignore[misc]

    history = None if run.history is None else xp.astype(run.history, eq.norms[0].dtype)
    return run._replace(proposal=Proposal(X, solve), dual=None, history=history)


def _correct(be: Backend, eq: Equation, X: Array, active: Array) -> Correction:
    xp, R = be.xp, residual(be, eq, X)
    size = each(be.power_of_two(be.norm_inf(R)))
    A, B, X_single, R_single = (to_single(be, M) for M in (eq.A, eq.B, X, R / size))
    D = correction(be, A, be.lift(times(be, A, X_single) + B), X_single, R_single, active).D
    # The verifier judges the result afresh, so nothing is claimed for the correction here.
    return Correction(xp.astype(be.unlift(D), X.dtype) * size, *(scalars(be, X, x) for x in (0, math.inf, math.nan)))
