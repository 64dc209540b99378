"""Give a verified solvent the signs and the zeros that the theory of M-matrices proves it to have.

Pivoting, sketches and corrections are right in norm only, and leave rounding where the answer is zero. It is
removed only where the hypotheses are shown to hold, so a general equation's small entries are never touched.
"""

from functools import partial

from qme_backends import Array, Backend

from .._equation import m_matrix
from .._equation.matrix import dense, diagonal, each, epsilon
from .._equation.problem import Problem, residual_of
from .._equation.results import Status, has
from .verifier import Verdict


def is_suspect(be: Backend, X: Array) -> Array:
    """Whether X has one sign up to its error, and entries so small that they could be that error alone."""
    xp = be.xp
    top, bottom = (xp.abs(extreme(X, axis=(-2, -1))) for extreme in (xp.max, xp.min))
    return xp.minimum(top, bottom) <= 2 * epsilon(be, X) ** (1 / 3) * (top + bottom)


def tidy(be: Backend, problem: Problem, verdict: Verdict) -> Verdict:
    eq, members = be.run(_to_mend, None, problem, verdict)
    return be.repair(members, partial(be.run, _mend, None), (problem, eq, verdict), verdict)


def _to_mend(be: Backend, _: None, problem: Problem, verdict: Verdict) -> tuple[m_matrix.Signed, Array]:
    """The members with the signs of an M-matrix equation, whose X may have a wrong sign or a missing zero."""
    xp, units, X = be.xp, problem.units, verdict.X
    coefficients = problem.given[:3] if units is None else [units.coefficient(M, 0) for M in problem.given[:3]]
    eq = m_matrix.signed(be, *coefficients)
    of_A, of_B, of_C = (xp.all(M >= 0, axis=(-2, -1)) for M in (eq.A, -m_matrix.off_diagonal(be, eq.B), eq.C))
    wrong = xp.any((eq.sign * X < 0) | _breaks_chain(be, eq.B), axis=(-2, -1)) & is_suspect(be, X)
    return eq, has(verdict.status, Status.CONVERGED) & of_B & (of_A | of_C) & wrong


def _mend(be: Backend, _: None, problem: Problem, eq: m_matrix.Signed, verdict: Verdict) -> Verdict:
    xp, axes = be.xp, (-2, -1)
    A, C = dense(be, eq.A), dense(be, eq.C)
    u = m_matrix.witness(be, eq.B - A - C, diagonal(be, eq.B)[..., None], be.inv)
    proven = m_matrix.holds(be, m_matrix.margin_conditions(be, eq, u), C)
    # One of A and C may have both signs. A nonnegative one needs no test, whatever rounding makes of its quotient.
    other = xp.where(xp.all(C >= 0, axis=axes, keepdims=True), A, C)
    quotient = m_matrix.quotient_condition(be, be.inv(eq.B), other)[1]
    proven = proven & (xp.all(other >= 0, axis=axes) | m_matrix.holds(be, [quotient], C))
    possible = joined(be, reach(be, A, eq.B, C), C != 0) & (eq.sign * verdict.X > 0)
    X = xp.where(possible | ~each(proven), verdict.X, 0.0)
    return verdict._replace(X=X, residual=residual_of(be, Problem.unscaled(problem.given), X).given)


def _breaks_chain(be: Backend, B: Array) -> Array:
    """The missing links between each unknown and the next. With none, B is irreducible at a glance."""
    steps = be.arange(B.shape[-1])
    return (be.xp.abs(steps[:, None] - steps) == 1) & (B == 0)


def reach(be: Backend, A: Array, B: Array, C: Array) -> Array:
    """The pattern of (A X + B)⁻¹. That of X is this one times C's.

    As a queue would say: the phases that can be reached on a level without going below it.
    """
    xp, rises, falls = be.xp, A != 0, C != 0

    def widen(state: tuple[Array, Array]) -> tuple[Array, Array]:
        known = state[0]
        wider = joined(be, known, known) | joined(be, rises, joined(be, known, falls))
        return wider, xp.any(wider != known) & ~xp.all(wider)

    start = (B != 0) | (be.eye(B.shape[-1], B.dtype) != 0) | ~xp.any(_breaks_chain(be, B), axis=(-2, -1), keepdims=True)
    return be.while_loop(lambda state: state[1], widen, (start, ~xp.all(start)))[0]


def joined(be: Backend, first: Array, second: Array) -> Array:
    """The pattern of a product."""
    return be.matmul(*(be.xp.astype(M, be.xp.float32) for M in (first, second))) > 0
