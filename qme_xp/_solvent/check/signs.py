"""Give a solvent the signs and the zeros that the theory of M-matrices proves it to have.

Pivoting, sketches and corrections are right in norm only, and leave rounding where the answer is zero. It is
removed only where the hypotheses are shown to hold, so a general equation's small entries are never touched.
"""

from qme_backends import Array, Backend

from ..._linalg import arange, closure, dense, each, epsilon, eye, holds, is_complex, off_diagonal, pattern_product
from ..hypotheses import Signed, divided_where_needed, find_witness, signed
from ..problem import Problem


def has_signs(be: Backend, X: Array) -> bool:
    """Whether a matrix of this shape and dtype could have any to restore."""
    return X.shape[-1] > 1 and not is_complex(be, X)


def is_suspect(be: Backend, X: Array) -> Array:
    """Whether X has one sign up to its error, and entries so small that they could be that error alone."""
    xp = be.xp
    top = xp.abs(xp.max(X, axis=(-2, -1)))
    bottom = xp.abs(xp.min(X, axis=(-2, -1)))
    error = 2 * epsilon(be, X) ** (1 / 3)  # well above the promise, which is in another norm
    return xp.minimum(top, bottom) <= error * (top + bottom)


def signed_form(be: Backend, problem: Problem) -> Signed:
    """With its rows and unknowns equilibrated. Scaling the roots as well would change which equations qualify."""
    if problem.units is None:
        return signed(be, *problem.given.coefficients)
    return signed(be, *(problem.units.coefficient(M, 0) for M in problem.given.coefficients))


def may_be_wrong(be: Backend, eq: Signed, X: Array) -> Array:
    """The members with the signs of an M-matrix equation, whose X may have a wrong sign or a missing zero."""
    xp = be.xp
    A_fits = xp.all(eq.A >= 0, axis=(-2, -1))
    B_fits = xp.all(off_diagonal(be, eq.B) <= 0, axis=(-2, -1))
    C_fits = xp.all(eq.C >= 0, axis=(-2, -1))
    has_flaw = xp.any((eq.sign * X < 0) | _missing_links(be, eq.B), axis=(-2, -1))
    return B_fits & (A_fits | C_fits) & has_flaw


def restored(be: Backend, eq: Signed, X: Array) -> Array:
    nonnegative, conditions = divided_where_needed(be, eq, be.inv)
    _, margin = find_witness(be, nonnegative, be.inv)
    is_proven = holds(be, [*conditions, margin], X)
    A = dense(be, eq.A)
    C = dense(be, eq.C)
    is_possible = pattern_product(be, reachable(be, A, eq.B, C), C != 0) & (eq.sign * X > 0)
    return be.xp.where(is_possible | ~each(is_proven), X, 0.0)


def reachable(be: Backend, A: Array, B: Array, C: Array) -> Array:
    """The pattern of (A X + B)⁻¹. That of X is this one times C's.

    As a queue would say: the phases that can be reached on a level without going below it.
    """
    xp = be.xp
    rises = A != 0
    falls = C != 0

    def widen(known: Array) -> Array:
        along = pattern_product(be, known, known)
        over_the_top = pattern_product(be, rises, pattern_product(be, known, falls))
        return along | over_the_top

    is_irreducible = ~xp.any(_missing_links(be, B), axis=(-2, -1), keepdims=True)
    return closure(be, (B != 0) | (eye(be, B.shape[-1], B.dtype) != 0) | is_irreducible, widen)


def _missing_links(be: Backend, B: Array) -> Array:
    """Between each unknown and the next. With none, B is irreducible at a glance."""
    indices = arange(be, B.shape[-1])
    return (be.xp.abs(indices[:, None] - indices) == 1) & (B == 0)
