"""Another method, in single precision. Iterative refinement brings back the other digits."""

import math
from dataclasses import dataclass

from qme_backends import Array, Backend

from ... import _crossovers as crossovers
from ..._linalg import dense, epsilon, first_that_holds, has, padded, to_single
from ..problem import Problem, equation
from ..proposal import Proposal, Stop
from .base import Control, Method, Progress
from .loop import Iteration


@dataclass(frozen=True)
class InSingle(Method):
    iteration: Iteration

    @property
    def reads_values(self) -> bool:  # type: ignore[override]
        return self.iteration.reads_values

    def propose(self, be: Backend, problem: Problem, control: Control) -> Proposal:
        B = problem.scaled.B
        rough_control = _rough_control(be, problem, control)
        if self.iteration.doubles:
            most = min(control.max_iter or math.inf, crossovers.SINGLE_MAX_STEPS)
            rough_control = rough_control._replace(max_iter=int(most))
        rough = self.iteration.propose(be, _in_single(be, problem), rough_control)

        history = control.blank_history(be, B, self.iteration.cap(epsilon(be, B)))
        if history is not None:  # it has the dtype and the length of double precision, which may take more steps
            history = padded(be, be.xp.astype(rough.history, history.dtype), history.shape[-1])

        def widened(X: Array) -> Array:
            return be.xp.astype(dense(be, X), B.dtype)

        # What single precision could not do says nothing of the roots, and leaves double precision its turn.
        stop = first_that_holds(be, [(has(rough.stop, Stop.SETTLED), Stop.SETTLED)], Stop.BROKE_DOWN)
        dual = None if rough.dual is None else Proposal(widened(rough.dual.X), stop=stop, steps=rough.steps)
        return Proposal(widened(rough.X), stop=stop, steps=rough.steps, history=history, dual=dual)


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
