"""A bound on the error of any X, for about the price of its residual.

Let W = A X + B and R = W X + C, let Z be any approximation of W⁻¹, and put P = −Z A. Then X + D is a solvent
just when

    D − P D X = −Z R + (I − Z W) D + P D².

The operator on the left has the inverse Σ Pʲ (·) Xʲ. Suppose that K ≥ Σ ‖Pʲ‖ ‖Xʲ‖ and δ ≥ ‖I − Z W‖, that r is
twice a bound on Σ ‖Pʲ Z R Xʲ‖, and that

    K (δ + 2 ‖P‖ r) ≤ 1/2.

Then the right side contracts the ball ‖D‖ ≤ r into itself, so a solvent lies within r of X. That solvent is
minimal: D − ζ P D X has an inverse of norm at most K for every |ζ| ≤ 1, the same operator at the solvent differs
from it by less than 1 / K, and so no product of one of its roots and the reciprocal of another reaches modulus one.

Only norms of powers appear, never eigenvalues, so this holds however far X is from normal. The powers are bounded
in one of two ways:

- in the ∞-norm K = 1 / (1 − ‖P‖ ‖X‖), if that product is below one, as it is for diagonally dominant problems;
- in the Frobenius norm K = Σⱼ₌₀ᵐ⁻¹ tⱼ / (1 − tₘ) with tⱼ = ‖Pʲ‖ ‖Xʲ‖, for any m with tₘ < 1.

R is the exact residual, which the computed one misses by its rounding. So ‖R‖ counts as the computed norm plus
2 eps times that of |A| |X| |X| + |B| |X| + |C|. That is the worst case for short sums. For long ones it takes the
errors not to conspire (Higham and Mary, 2019). Norms of matrices that are not formed are taken from their products
with the probes, which is exact up to n = 8; beyond that, the factor 2 in r and the verifier's margin cover it.
"""

import math
from typing import Any, NamedTuple

from qme_backends import Array, Backend, Solver

from .._equation.matrix import (
    PROBES,
    Thin,
    dense,
    each,
    epsilon,
    probes,
    ratio,
    stacked_like,
    times,
    times_right,
)
from .._equation.problem import Equation
from .powers import by_gramians, by_probes

_SMALL_ORDER = 128  # up to here a full product costs little more than a thin one


class Evidence(NamedTuple):
    """By-products of a method that save the verifier work. Poor ones make the bound large, not wrong."""

    solve: Solver  # multiplies by Z
    terms: Any  # about how many powers it takes for ‖Pʲ‖ ‖Xʲ‖ to vanish
    thin: tuple[Thin, Thin] | None = None  # A, exactly, and the factors from which X was formed
    twin: bool = False  # A = C and X was formed as −Z C, so that P is X


def error_bound(be: Backend, eq: Equation, X: Array, evidence: Evidence, enough: float) -> tuple[Array, ...]:
    """The residual, a bound on the relative error of X in the Frobenius norm (infinite if none was found), and NRes.

    The search ends at a bound below `enough`.
    """
    xp, n, rounding, solve = be.xp, X.shape[-1], 2 * epsilon(be, X), evidence.solve
    A, X_form = evidence.thin or (eq.A, X)
    V = stacked_like(be, probes(be, X), X)
    W = times(be, A, X)
    W += eq.B
    R = times_right(be, W, X_form)
    ZV, slip = solve(V), solve(be.matmul(W, V)) - V
    del W
    R += dense(be, eq.C)
    # The sign of P changes no norm.
    P = Thin(solve(A.left), A.right) if isinstance(A, Thin) else X if evidence.twin else solve(dense(be, A))
    # Powers that take this long to vanish leave the rounding too large, so the search is not begun.
    terms = evidence.terms * (evidence.terms * n * rounding < 4 * enough)

    (a, b, c), x, size = eq.norms, be.norm_inf(X), be.norm(X)
    p = be.norm_inf(be.matmul(*P) if isinstance(P, Thin) else P)
    width = 1 if n <= PROBES else math.sqrt(n / 4)  # a row's sum is at most √n times its length
    K = 1 / (1 - p * x)
    misfit, scale = be.norm_inf(R), x * (a * x + b) + c
    r = 2 * width * K * be.norm_inf(ZV) * (misfit + rounding * scale)
    contracts = (K > 0) & (K * (width * be.norm_inf(slip) + 2 * p * r) <= 0.5)
    bound = be.select(contracts, math.sqrt(n) * ratio(be, r, size), math.inf)

    def by_powers(P: Any, X_form: Any, eq: Equation, R: Array, ZV: Array, slip: Array, size: Array) -> Array:
        V = stacked_like(be, probes(be, R), R)
        z = be.norm(ZV) / math.sqrt(n)
        total = by_gramians if n <= _SMALL_ORDER or isinstance(P, Thin) else by_probes
        K = total(be, P, X_form, xp.concat([V, ZV / each(z)], axis=-1), V, terms)
        a, b, c = (be.norm(M) for M in eq[:3])
        # The rounding of A X is multiplied by X itself, and that of W X by nothing.
        r = 2 * K * z * (be.norm(R) + rounding * (size * (2 * a * _spectral(be, X_form, V) + b) + c))
        contracts = K * (be.norm(slip) + 2 * _spectral(be, P, V) * r) <= 0.5
        return be.select(contracts, ratio(be, r, size), math.inf)

    bound = be.repair(~(bound <= enough), by_powers, (P, X_form, eq, R, ZV, slip, size), bound)
    return R, bound, ratio(be, misfit, scale)


def _spectral(be: Backend, M: Array | Thin, V: Array) -> Array:
    """‖Mᴴ M‖^½ in the Frobenius norm, which lies above the 2-norm of M and close to it."""
    return be.norm(times_right(be, be.adjoint(times(be, M, V)), M)) ** 0.5
