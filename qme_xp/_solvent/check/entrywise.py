"""The check of an M-matrix equation, which may have no gap, with every entry on its own scale."""

import math
from functools import partial

from qme_backends import Array, Backend

from ..._batch import grant, judge, succeeded
from ..._linalg import (
    dense,
    diagonal,
    epsilon,
    has,
    holds,
    real_part,
    row_sums,
    smallest_normal,
    sum_rounding,
    times,
    unpivoted_inverse,
)
from ..hypotheses import Signed, find_witness, nonnegative_form
from ..options import Task
from ..problem import Problem
from ..proposal import Proposal, Stop
from ..residual import residual_of
from .verdict import Verdict, unchecked

_ON_THE_CIRCLE = 16  # times the rounding of a sum: how far inside the unit circle a root on it may seem to lie


def check_entrywise(be: Backend, task: Task, problem: Problem, proposal: Proposal) -> Verdict:
    """Each entry of the residual must be at the rounding of its own terms, and G must be the least solution.

    An M-matrix equation determines each entry of that solution to about the relative accuracy of its triplet (Xue, Xu
    and Li, 2012), so the residual stands for the error.
    """
    X = proposal.X
    verdict = unchecked(be, problem, X, proposal)
    eq, conditions = nonnegative_form(be, problem.given, problem.slack)
    G = eq.sign * real_part(be, X)
    AG = times(be, eq.A, G)
    worst_entry = _entrywise_residual(be, eq, G, AG)
    error = be.xp.where(holds(be, conditions, G) & _is_least(be, eq, AG), worst_entry, math.inf)

    # Where there is no gap, a small residual comes long before the iteration has ended.
    has_ended = has(proposal.stop, Stop.SETTLED)
    accepted = has_ended & succeeded(judge(be, task.demand.eps, worst_entry, error))
    residual = residual_of(be, Problem.unscaled(problem.given), X)
    return verdict._replace(status=grant(be, accepted, verdict.status), residual=residual.given, error=error)


def _entrywise_residual(be: Backend, eq: Signed, G: Array, AG: Array) -> Array:
    """The largest entry of the residual, relative to the terms that it is made of."""
    xp = be.xp
    C = dense(be, eq.C)
    residual = C - be.matmul(eq.B - AG, G)
    sizes = xp.abs(eq.B) + AG
    terms = be.matmul(sizes, G) + xp.abs(C)
    # Terms below the least normal number are lost.
    lost = G.shape[-1] * smallest_normal(be, G) * (1 + row_sums(be, sizes)[..., None])
    return xp.max(xp.abs(residual) / (terms + lost / epsilon(be, G)), axis=(-2, -1))


def _is_least(be: Backend, eq: Signed, AG: Array) -> Array:
    """Whether B − A G − A is an M-matrix, which says that no root left out lies inside the unit circle."""
    pivots = diagonal(be, eq.B)[..., None]
    W = eq.B - AG + dense(be, _ON_THE_CIRCLE * sum_rounding(be, AG) * pivots)
    _, margin = find_witness(be, Signed(eq.A, W, be.xp.zeros_like(pivots), eq.sign), partial(unpivoted_inverse, be))
    return holds(be, [margin], AG)
