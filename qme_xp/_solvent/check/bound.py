"""The error bound of a dense or low-rank X, by the argument in `contraction`, at about the price of its residual.

The sizes are found in the ∞-norm first, which settles diagonally dominant problems, and then from the powers of
P and X.
"""

import math
from functools import partial
from typing import NamedTuple

from qme_backends import Array, Backend, map_arrays

from ... import _crossovers as crossovers
from ..._batch import RESIDUAL_ROUNDING, ROUNDING, Demand, Pending, grant
from ..._linalg import (
    PROBES,
    SINGLE_EPS,
    LowRank,
    Operator,
    balancing_factor,
    dense,
    each,
    epsilon,
    first_that_holds,
    guarded,
    has,
    larger,
    norm,
    norm_2,
    norm_inf,
    probes,
    ratio,
    scalars,
    smaller,
    spectral_norm,
    stacked_like,
    times,
    times_right,
    to_single,
)
from ..options import Task
from ..problem import Equation, Problem
from ..proposal import Proposal, Stop
from ..residual import in_both_units, residual_of, size_of_terms
from ..scaling import spread
from ..structure import Structure
from .contraction import CONTRACTION, Sizes, geometric_series, radius
from .powers import by_gramians, by_norms
from .refine import magnification
from .verdict import Verdict, accepts, unchecked

_REFINABLE = 2**17  # an error bound above this many n² eps is worth a correction, though it keeps the promise
_SQUARING_ROUNDING = 4  # in eps of single precision, times ‖P‖ ‖X‖
_SOLVE_ROUNDING = 16  # in eps, times ‖Z‖ ‖W‖: the defect that rounding can hide, since factors of W reproduce W itself


def check_by_bound(be: Backend, task: Task, problem: Problem, proposal: Proposal) -> Verdict:
    """Where the bound cannot decide, and X may well be a solvent, the status is `Pending.REFINEMENT`."""
    demand = task.demand
    X = dense(be, proposal.X) if isinstance(proposal.X, LowRank) else proposal.X
    verdict = unchecked(be, problem, problem.to_given(X), proposal)
    if proposal.solve is None or demand.seeks_last_digit:
        residual = residual_of(be, problem, X)
    else:
        enough = _enough(be, demand, problem)
        # The powers of a small matrix take little time to run, and a second bound takes long to compile.
        tries_dominance = task.is_eager or task.structure.order > crossovers.FROBENIUS_MAX_ORDER
        bound = error_bound(be, problem.scaled, task.structure, X, proposal, enough, tries_dominance=tries_dominance)
        residual = in_both_units(be, problem, verdict.X, bound.R, bound.residual)
        error = _in_callers_units(be, problem, X, be.xp.where(bound.error <= enough, bound.error, math.inf))
        verdict = verdict._replace(error=error, log_ratio=bound.log_ratio)

    accepted = accepts(demand, residual, verdict.error, ROUNDING)
    is_plausible = (has(proposal.stop, Stop.SETTLED) | residual.is_small(demand)) & (residual.scaled < math.inf)
    failure = first_that_holds(be, [(is_plausible, Pending.REFINEMENT)], verdict.status)
    return verdict._replace(status=grant(be, accepted, failure), residual=residual.given)


def _enough(be: Backend, demand: Demand, problem: Problem) -> Array | float:
    """The bound, in scaled units, at which an X needs no refinement."""
    enough = demand.acceptable_error
    if demand.may_correct and demand.tol is None:
        enough = min(enough, _REFINABLE * problem.given.B.shape[-1] ** 2 * demand.eps)
    if problem.units is None:
        return enough
    return smaller(be, demand.acceptable_error / spread(be, problem.units.columns), enough)


def _in_callers_units(be: Backend, problem: Problem, X: Array, error: Array) -> Array:
    if problem.units is None:
        return error
    return be.xp.where(error < math.inf, error * magnification(be, problem, X), error)


class Bound(NamedTuple):
    R: Array  # the residual
    residual: Array  # its NRes
    error: Array  # relative, in the Frobenius norm; infinite if no bound was found
    log_ratio: Array  # an upper bound on log(ρ(P) ρ(X))


class _Linearised(NamedTuple):
    """The operators of the argument. The sign of P changes no norm, so it is left out."""

    X: Operator
    P: Operator
    R: Array
    ZV: Array  # Z times the probes
    ZRV: Array
    defect: Array  # (Z W − I) times the probes
    is_P_inferred: bool  # whether X stands in for P

    def delta(self, defect: Array, norm_ZR: Array, norm_X: Array) -> Array:
        """With A = C, P = X + (Z W − I) X − Z R. If X stands in for it, the difference times X counts as defect."""
        return defect + (defect * norm_X + norm_ZR) * norm_X if self.is_P_inferred else defect


def error_bound(
    be: Backend,
    eq: Equation,
    structure: Structure,
    X: Array,
    proposal: Proposal,
    enough: Array | float,
    *,
    tries_dominance: bool = True,
) -> Bound:
    """X is the proposal's, as a dense matrix. The search ends at a bound below `enough`."""
    xp = be.xp
    n = X.shape[-1]
    eps = epsilon(be, X)
    linear = _linearise(be, eq, structure, X, proposal)
    size = norm(be, X)
    x = norm_inf(be, X)
    computed_R = norm_inf(be, linear.R)
    scale = size_of_terms(eq.norms, x)
    residual = ratio(be, computed_R, scale)
    if not tries_dominance:
        return Bound(linear.R, residual, *_by_powers(be, eq, linear, size, enough, scalars(be, X, True, xp.bool)))

    p = norm_inf(be, dense(be, linear.P))
    # A row's sum is at most √n times its length, and the probes' row sums are about twice the lengths.
    widening = 1 if n <= PROBES else math.sqrt(n) / 2
    norm_Z = widening * norm_inf(be, linear.ZV)
    norm_R = computed_R + RESIDUAL_ROUNDING * eps * scale
    defect = widening * norm_inf(be, linear.defect) + _SOLVE_ROUNDING * eps * norm_Z * (eq.norms.a * x + eq.norms.b)
    delta = linear.delta(defect, norm_Z * norm_R, x)
    sizes = Sizes(geometric_series(be, p, x), norm_Z, norm_R, delta, norm_P=p)
    by_dominance = (math.sqrt(n) * ratio(be, radius(be, sizes), size), xp.log(p * x))

    is_open = ~(by_dominance[0] <= enough)

    def by_powers() -> tuple[Array, Array]:
        found = _by_powers(be, eq, linear, size, enough, is_open)
        return map_arrays(partial(xp.where, is_open), found, by_dominance)

    error, log_ratio = be.if_needed(is_open, by_powers, lambda: by_dominance)
    return Bound(linear.R, residual, error, log_ratio)


def _linearise(be: Backend, eq: Equation, structure: Structure, X: Array, proposal: Proposal) -> _Linearised:
    solve = proposal.solve
    assert solve is not None
    A = eq.A
    if isinstance(proposal.X, LowRank) and structure.supports is not None:
        A = structure.supports.of_A.factors(be, A)
    V = stacked_like(be, probes(be, X), X)

    W = times(be, A, X)
    W += eq.B
    R = times_right(be, W, proposal.X)
    R += dense(be, eq.C)
    thin = solve(be.xp.concat([V, be.matmul(R, V), be.matmul(W, V)], axis=-1))
    ZV, ZRV, ZWV = (thin[..., k * V.shape[-1] : (k + 1) * V.shape[-1]] for k in range(3))
    defect = ZWV - V
    del W  # with P it would set the peak of the whole solve

    if isinstance(A, LowRank):
        return _Linearised(proposal.X, LowRank(solve(A.left), A.right), R, ZV, ZRV, defect, is_P_inferred=False)
    P = X if structure.A_equals_C else solve(dense(be, A))
    return _Linearised(X, P, R, ZV, ZRV, defect, is_P_inferred=structure.A_equals_C)


def _by_powers(
    be: Backend, eq: Equation, linear: _Linearised, size: Array, enough: Array | float, active: Array
) -> tuple[Array, Array]:
    """The relative error and the `log_ratio`. Only the residual and the error need the Frobenius norm."""
    X, P, R, ZV, ZRV, *_ = linear
    n = R.shape[-1]
    eps = epsilon(be, R)
    V = stacked_like(be, probes(be, R), R)
    z = norm(be, ZV) / math.sqrt(n)
    x = _norm_2(be, X, V)
    p = x if linear.is_P_inferred else _norm_2(be, P, V)

    # The rounding of A X is multiplied by X itself, and that of W X by nothing. It points in no particular direction.
    a = norm_2(be, eq.A)
    b = norm_2(be, eq.B)
    rounding = RESIDUAL_ROUNDING * eps * (size * (2 * a * x + b) + norm(be, eq.C))
    norm_R = larger(be, norm(be, R), norm(be, ZRV) / z) + rounding
    defect = norm(be, linear.defect) + _SOLVE_ROUNDING * eps * z * (a * x + b)
    delta = linear.delta(defect, z * norm_R, x)

    most_K = enough * size / (2 * z * norm_R)
    if n <= crossovers.FROBENIUS_MAX_ORDER or isinstance(P, LowRank):
        # With Z V among the columns, K bounds Σ ‖Pʲ Z R Xʲ‖ / (z ‖R‖) as well.
        K, log_ratio = by_gramians(be, P, X, be.xp.concat([V, ZV / each(z)], axis=-1), V, active, most_K)
    else:
        # Norms need few digits, so the squares are in single precision. Its rounding counts as a defect.
        rounding = _SQUARING_ROUNDING * SINGLE_EPS * p * x
        balance = each(balancing_factor(be, p, x))
        P = guarded(be, to_single(be, P * balance))
        X = None if linear.is_P_inferred else guarded(be, to_single(be, X / balance))
        found = by_norms(be, P, X, active, most_K=be.xp.minimum(most_K, CONTRACTION / rounding))
        K, log_ratio = (be.xp.astype(value, z.dtype) for value in found)
        delta = delta + rounding
    return ratio(be, radius(be, Sizes(K, z, norm_R, delta, norm_P=p)), size), log_ratio


def _norm_2(be: Backend, M: Operator, V: Array) -> Array:
    if isinstance(M, LowRank) or V.shape[-2] <= crossovers.FROBENIUS_MAX_ORDER:
        return spectral_norm(be, M, V)
    return norm_2(be, M)
