"""The caller's own X, for iterative refinement to start from."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from ..._linalg import (
    doubling_limit,
    each,
    epsilon,
    first_that_holds,
    guarded,
    norm,
    probes,
    ratio,
    scalars,
    stacked_like,
    times,
    to_single,
)
from ..problem import Equation, Problem
from ..proposal import Proposal, Stop
from ..residual import residual_times
from .base import Control, Method

_POWER_STEPS = 24  # after which the largest eigenvalues rule
_GROWING = 1.02  # an estimate of ρ(P) ρ(X) that is too far above one to be the power method's own error


@dataclass(frozen=True)
class Guess(Method):
    reach: float | None = None
    """A guess is given up if its error looks larger than eps to this power, or if it is near another solvent.

    That takes one product and one factorisation in single precision, where a correction would take twenty.
    """

    def propose(self, be: Backend, problem: Problem, control: Control) -> Proposal:
        X = problem.guess
        eps = epsilon(be, X)
        is_promising = scalars(be, X, True, be.xp.bool)
        if self.reach is not None:
            error, ratio_of_roots = _at_a_glance(be, problem.scaled, X)
            is_promising = (error <= eps**self.reach) & (ratio_of_roots < _GROWING)
        return Proposal(
            X,
            stop=first_that_holds(be, [(is_promising, Stop.SETTLED)], Stop.BROKE_DOWN),
            steps=scalars(be, X, 0, be.xp.int32),
            history=control.blank_history(be, X, doubling_limit(eps)),
        )


class _Power(NamedTuple):
    number: Any  # a Python number, unless traced
    of_P: Array
    of_X: Array
    growth: Array


def _at_a_glance(be: Backend, eq: Equation, X: Array) -> tuple[Array, Array]:
    """The relative size of W⁻¹ R, and ρ(P) ρ(X) by the power method, from products with the probes."""
    V = stacked_like(be, probes(be, X), X)
    RV = residual_times(be, eq, X, V)
    A, B, X, V, RV = (to_single(be, M) for M in (eq.A, eq.B, X, V, RV))
    solve = be.factor(guarded(be, times(be, A, X) + B))
    error = ratio(be, norm(be, solve(RV)), norm(be, be.matmul(X, V)))

    def multiply(old: _Power) -> _Power:
        of_P = solve(times(be, A, old.of_P))
        of_X = be.matmul(X, old.of_X)
        p = norm(be, of_P)
        x = norm(be, of_X)
        # The first half of the steps has the transients in it.
        growth = old.growth * (p * x) ** (2 / _POWER_STEPS * (old.number >= _POWER_STEPS // 2))
        return _Power(old.number + 1, ratio(be, of_P, each(p)), ratio(be, of_X, each(x)), growth)

    end = be.while_loop(lambda state: state.number < _POWER_STEPS, multiply, _Power(0, V, V, scalars(be, X, 1.0)))
    return error, end.growth
