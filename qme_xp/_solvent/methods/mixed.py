"""Iterate and correct in single precision. Only the residuals are in double."""

import math
from dataclasses import dataclass

from qme_backends import Array, Backend

from ..._linalg import (
    each,
    epsilon,
    first_that_holds,
    guarded,
    has,
    norm_inf,
    padded,
    power_of_two,
    scalars,
    times,
    to_single,
    unguarded,
)
from ..check.correction import newton_series
from ..check.refine import Correction, refine
from ..problem import Equation, Problem, equation
from ..proposal import Proposal, Stop
from ..residual import residual_matrix
from .base import Control, Method, Progress
from .loop import Iteration

_LAST_CORRECTION = 1000  # in eps. A correction leaves a small share of itself behind, so the next could not be seen


@dataclass(frozen=True)
class Mixed(Method):
    iteration: Iteration

    def propose(self, be: Backend, problem: Problem, control: Control) -> Proposal:
        xp = be.xp
        eq = problem.scaled
        eps = epsilon(be, eq.B)
        rough = self.iteration.propose(be, _in_single(be, problem), _rough_control(be, problem, control))
        has_settled = has(rough.stop, Stop.SETTLED)
        start = xp.astype(rough.X, eq.B.dtype)
        X, _, _ = refine(be, Problem.unscaled(eq), start, has_settled, _correct, goal=_LAST_CORRECTION * eps)

        solve = rough.solve
        history = control.blank_history(be, eq.B, self.iteration.cap(eps))
        if history is not None:  # it has the dtype and the length of double precision, which may take more steps
            history = padded(be, xp.astype(rough.history, history.dtype), history.shape[-1])
        return Proposal(
            X=X,
            solve=None if solve is None else lambda b: xp.astype(solve(to_single(be, b)), b.dtype),
            # What single precision could not do says nothing of the roots, and leaves double precision its turn.
            stop=first_that_holds(be, [(has_settled, Stop.SETTLED)], Stop.BROKE_DOWN),
            steps=rough.steps,
            history=history,
        )


def _in_single(be: Backend, problem: Problem) -> Problem:
    eq = equation(be, *(to_single(be, M) for M in problem.scaled.coefficients))
    guess = None if problem.guess is None else to_single(be, problem.guess)
    return Problem.unscaled(eq)._replace(guess=guess)


def _rough_control(be: Backend, problem: Problem, control: Control) -> Control:
    """Single precision goes as far as it can, and reports in the caller's units and dtype."""
    callback = control.callback
    if callback is None:
        return control._replace(tol=None)

    def report(progress: Progress) -> None:
        X = be.xp.astype(progress.X, problem.scaled.B.dtype)
        callback(progress._replace(X=problem.to_given(X)))

    return control._replace(tol=None, callback=report)


def _correct(be: Backend, eq: Equation, X: Array, active: Array) -> Correction:
    R = residual_matrix(be, eq, X)
    size = each(power_of_two(be, norm_inf(be, R)))  # keeps R within the range of single precision
    A = to_single(be, eq.A)
    X_single = to_single(be, X)
    W = guarded(be, times(be, A, X_single) + to_single(be, eq.B))
    D = unguarded(be, newton_series(be, A, W, X_single, to_single(be, R / size), active).D)
    # The check judges the result afresh, so nothing is claimed for the correction here.
    return Correction(
        D=be.xp.astype(D, X.dtype) * size,
        rounding_floor=scalars(be, X, 0),
        trust_radius=scalars(be, X, math.inf),
        log_ratio=scalars(be, X, math.nan),
    )
