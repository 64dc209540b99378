"""The sizes that `contraction` needs, for a dense or low-rank X, at about the price of its residual.

They are found in the ∞-norm first, which settles diagonally dominant problems, and then in the Frobenius norm, from
the powers of P and X.
"""

import math
from functools import partial
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from ..._batch import RESIDUAL_ROUNDING
from ..._linalg import (
    PROBES,
    Operator,
    Thin,
    dense,
    each,
    epsilon,
    probes,
    ratio,
    spectral_norm,
    stacked_like,
    times,
    times_right,
)
from ..problem import Equation
from ..proposal import Factors
from ..residual import size_of_terms
from .contraction import Sizes, geometric_series, radius
from .powers import by_gramians, by_probes

GRAMIAN_MAX_ORDER = 128  # up to here a full product costs little more than a thin one
_HOPELESS = 4  # the powers are not searched where their number alone puts the rounding this far above what is enough


class Bound(NamedTuple):
    R: Array  # the residual
    residual: Array  # its NRes
    error: Array  # relative, in the Frobenius norm; infinite if no bound was found


class _Linearised(NamedTuple):
    """The operators of the argument. The sign of P changes no norm, so it is left out."""

    X: Operator
    P: Operator
    R: Array
    ZV: Array  # Z times the probes
    slip: Array  # (Z W − I) times the probes


def least_error(be: Backend, X: Array, factors: Factors) -> Array | float:
    """An estimate of the bound for a diagonal problem with the same gap, which is the most favourable kind."""
    if X.ndim > 2:
        return 0.0  # the terms are those of the slowest member, and say nothing of the others
    return factors.terms * math.sqrt(X.shape[-1]) * RESIDUAL_ROUNDING * epsilon(be, X)


def error_bound(be: Backend, eq: Equation, X: Array, factors: Factors, enough: Array | float) -> Bound:
    """The search ends at a bound below `enough`."""
    n = X.shape[-1]
    rounding = RESIDUAL_ROUNDING * epsilon(be, X)
    linear = _linearise(be, eq, X, factors)
    size = be.norm(X)

    x = be.norm_inf(X)
    p = be.norm_inf(be.matmul(*linear.P) if isinstance(linear.P, Thin) else linear.P)
    misfit = be.norm_inf(linear.R)
    scale = size_of_terms(eq.norms, x)
    # A row's sum is at most √n times its length, and the probes' row sums are about twice the lengths.
    widening = 1 if n <= PROBES else math.sqrt(n) / 2
    sizes = Sizes(
        series=geometric_series(be, p, x),
        inverse=widening * be.norm_inf(linear.ZV),
        misfit=misfit + rounding * scale,
        slip=widening * be.norm_inf(linear.slip),
        coupling=p,
    )
    error = math.sqrt(n) * ratio(be, radius(be, sizes), size)

    is_hopeful = factors.terms * n * rounding < _HOPELESS * enough
    error = be.repair(
        ~(error <= enough) & is_hopeful, partial(_by_powers, be, factors.terms), (eq, linear, size), error
    )
    return Bound(linear.R, ratio(be, misfit, scale), error)


def _linearise(be: Backend, eq: Equation, X: Array, factors: Factors) -> _Linearised:
    solve = factors.solve
    A, X_operator = (eq.A, X) if factors.low_rank is None else factors.low_rank
    V = stacked_like(be, probes(be, X), X)
    W = times(be, A, X)
    W += eq.B
    R = times_right(be, W, X_operator)
    R += dense(be, eq.C)
    slip = solve(be.matmul(W, V)) - V
    del W  # with P it would set the peak of the whole solve
    ZV = solve(be.after(V, slip))
    if isinstance(A, Thin):
        P = Thin(solve(be.after(A.left, ZV)), A.right)
    elif factors.is_twin:
        P = X
    else:
        P = solve(be.after(dense(be, A), ZV))
    return _Linearised(X_operator, P, R, ZV, slip)


def _by_powers(be: Backend, terms: Any, eq: Equation, linear: _Linearised, size: Array) -> Array:
    """The relative error, with K = Σ ‖Pʲ [V, Z V / z]‖ ‖Xʲ V‖. That bounds Σ ‖Pʲ Z R Xʲ‖ / (z ‖R‖) as well."""
    X, P, R, ZV, slip = linear
    n = R.shape[-1]
    V = stacked_like(be, probes(be, R), R)
    z = be.norm(ZV) / math.sqrt(n)
    left = be.xp.concat([V, ZV / each(z)], axis=-1)
    sum_powers = by_gramians if n <= GRAMIAN_MAX_ORDER or isinstance(P, Thin) else by_probes

    # The rounding of A X is multiplied by X itself, and that of W X by nothing.
    a, b, c = (be.norm(M) for M in eq.coefficients)
    scale = size * (2 * a * spectral_norm(be, X, V) + b) + c
    sizes = Sizes(
        series=sum_powers(be, P, X, left, V, terms),
        inverse=z,
        misfit=be.norm(R) + RESIDUAL_ROUNDING * epsilon(be, R) * scale,
        slip=be.norm(slip),
        coupling=spectral_norm(be, P, V),
    )
    return ratio(be, radius(be, sizes), size)
