"""The verifier of an M-matrix equation, which may have no gap, with every entry on its own scale."""

import math
from functools import partial

from qme_backends import Array, Backend

from ..._batch import Demand, Residual, Status, accepts, grant
from ..._linalg import (
    dense,
    diagonal,
    epsilon,
    has,
    holds,
    real_part,
    scalars,
    smallest_normal,
    sum_rounding,
    times,
    unpivoted_inverse,
    witness,
)
from ..hypotheses import Signed, margin_condition
from ..problem import Equation, Problem
from ..residual import residual_of
from ..verdict import Verdict

_ON_THE_CIRCLE = 16  # times the rounding of a sum: how far inside the unit circle a root on it may seem to lie


def screen_entrywise(be: Backend, given: Equation, eq: Signed, X: Array, failure: Array) -> Verdict:
    """Each entry of the residual must be at the rounding of its own terms, and G must be the least solution.

    An M-matrix equation determines each entry of that solution to about the relative accuracy of its triplet (Xue, Xu
    and Li, 2012), so the misfit stands for the error.
    """
    G = eq.sign * real_part(be, X)
    AG = times(be, eq.A, G)
    misfit = _misfit(be, eq, G, AG)
    error = be.select(_is_least(be, eq, AG), misfit, math.inf)
    has_settled = has(failure, Status.INACCURATE)
    accepted = has_settled & accepts(Demand(epsilon(be, X)), Residual(misfit, misfit), error)
    residual = residual_of(be, Problem.unscaled(given), X)
    no = scalars(be, X, False, be.xp.bool)
    return Verdict(X, grant(be, accepted, failure), residual.given, error, needs_measuring=no, needs_signs=no)


def _misfit(be: Backend, eq: Signed, G: Array, AG: Array) -> Array:
    """The largest entry of the residual, relative to the terms that it is made of."""
    xp = be.xp
    C = dense(be, eq.C)
    residual = C - be.matmul(eq.B - AG, G)
    sizes = xp.abs(eq.B) + AG
    terms = be.matmul(sizes, G) + xp.abs(C)
    # Terms below the least normal number are lost.
    lost = G.shape[-1] * smallest_normal(be, G) * (1 + be.row_sums(sizes)[..., None])
    return xp.max(xp.abs(residual) / (terms + lost / epsilon(be, G)), axis=(-2, -1))


def _is_least(be: Backend, eq: Signed, AG: Array) -> Array:
    """Whether B − A G − A is an M-matrix, which says that no root left out lies inside the unit circle."""
    pivots = diagonal(be, eq.B)[..., None]
    W = eq.B - AG + dense(be, _ON_THE_CIRCLE * sum_rounding(be, AG) * pivots)
    u = witness(be, W - dense(be, eq.A), pivots, partial(unpivoted_inverse, be))
    other_roots = Signed(eq.A, W, be.xp.zeros_like(pivots), eq.sign)
    return holds(be, [margin_condition(be, other_roots, u)], AG)
