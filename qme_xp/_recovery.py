"""The careful route, for members whose first pass failed or left doubt.

The first attempt refines the iterate at hand. The later ones restart Algorithm 3.1 from a generic guess, for
which no matrix on the way is singular unless the equation forces it, and refine that. Refinement uses the exact
residual, so its corrections vanish only at a true solvent, and it converges only at the minimal one.
"""

import math
from typing import NamedTuple

from qme_backends import Array, Backend, map_arrays

from ._driver import Control, iterate
from ._equation import Problem, measure
from ._matrix import doubling_limit, each, epsilon, probes, scalars
from ._methods import RotatedDoubling
from ._refine import exact_correction, refine
from ._scaling import root_scale
from ._solution import Status
from ._verify import TOLERABLE, Verdict, first_that_holds, has, why_not_minimal

RESTARTS = 3


class _Attempt(NamedTuple):
    number: Array
    verdict: Verdict
    pending: Array


def recover(be: Backend, problem: Problem, first: Verdict, tol: float | None, restarts: int) -> Verdict:
    """A verified solvent for each member, or else its first iterate with the best diagnosis."""
    xp, eps = be.xp, epsilon(be, first.X)

    def attempt(old: _Attempt) -> _Attempt:
        X, failure = be.repair(
            old.pending & (old.number > 0),
            lambda problem, seed: _restart(be, problem, seed),
            (problem, scalars(be, first.X, 0.0) + old.number),
            (first.X, first.status),
        )
        X, error, log_ratio = refine(be, problem.scaled, X, old.pending, exact_correction, goal=2)
        residual = measure(be, problem, X)
        solves = old.pending & residual.below(TOLERABLE * eps)
        exact = solves & (error < eps**0.75)
        reached = exact if tol is None else exact & residual.meets(tol)
        # Corrections that do not vanish, with no gap to speak of, are what a double root looks like.
        diagnosis = why_not_minimal(be, log_ratio)
        diagnosed = solves & _is_moderate(be, problem, X) & (has(diagnosis, Status.CRITICAL) | xp.isnan(error))
        known = has(old.verdict.status, Status.NOT_MINIMAL)
        cases = [
            (reached, Status.CONVERGED),
            (exact, Status.INACCURATE),
            (diagnosed, diagnosis),
            (known, Status.NOT_MINIMAL),
        ]
        status = xp.where(old.pending, first_that_holds(be, cases, failure), old.verdict.status)
        found = old.pending & (exact | has(status, Status.CRITICAL))
        verdict = Verdict(
            xp.where(each(found), X, old.verdict.X),
            status,
            map_arrays(lambda new, kept: xp.where(found, new, kept), residual, old.verdict.residual),
        )
        final = found | (has(status, Status.NO_GAP) & (old.number > 1))
        return _Attempt(old.number + 1, verdict, old.pending & ~final)

    start = _Attempt(0, first, scalars(be, first.X, True, xp.bool))
    return be.while_loop(lambda state: be.any(state.pending) & (state.number <= restarts), attempt, start).verdict


def _is_moderate(be: Backend, problem: Problem, X: Array) -> Array:
    """Whether X is small enough for its small NRes to mean that it is a solvent."""
    return be.norm_inf(X) < root_scale(be, problem.scaled.norms) * epsilon(be, X) ** -0.25


def _restart(be: Backend, problem: Problem, seed: Array) -> tuple[Array, Array]:
    """The limit of doubling from a pseudo-random guess, and the status to report if it is no solvent."""
    xp, B = be.xp, problem.scaled.B
    n, V = B.shape[-1], xp.real(probes(be, B))
    noise = xp.sin(V[:, :1] * (32 * n * V[:, 1:2].mT) + each(seed) * (1 + 8 * V[:, 2:3] + 8 * V[:, 3:].mT))
    noise, scale = xp.astype(noise / math.sqrt(n), B.dtype), each(root_scale(be, problem.scaled.norms))
    # The first restart only shifts by a guess, which is more accurate; the later ones tell the failures apart.
    basis = noise * scale * each(seed), noise * each(seed - 1) / (4 * scale)
    run = iterate(be, problem, RotatedDoubling(), basis, Control())
    # Without a gap the iteration wanders, until rounding happens to end it.
    wandered = run.iterations > doubling_limit(epsilon(be, B)) * 2 // 3
    cases = [(wandered, Status.NO_GAP), (run.iterations <= 1, Status.BREAKDOWN)]
    return run.estimate.X, first_that_holds(be, cases, Status.NO_SOLVENT)
