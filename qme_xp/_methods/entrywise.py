"""Cyclic reduction with no subtraction, for A G² − B G + C = 0 with A, C ≥ 0 and B − C − A an M-matrix.

B and H are kept as their off-diagonal parts, and their diagonals follow from a column u > 0:

    B u = v + (A + C) u,    v' = v + (A + C) W v,
    H u = w + (A + C₀) u,   w' = w + A W v,

from w₀ = v₀ (Chen, Li and Ma). A root on the unit circle slows it to one bit a step, but costs no digits.
"""

from dataclasses import dataclass
from typing import NamedTuple

from qme_backends import Array, Backend

from .._accuracy.exact import exact_product
from .._equation import m_matrix
from .._equation.m_matrix import Condition, Signed, inverse, off_diagonal
from .._equation.matrix import dense, diagonal, is_complex, larger, scalars, times, times_right
from .._equation.problem import Equation, Problem
from .base import Method, Proposal


class Triplet(NamedTuple):
    """The equation, with rows scaled to a diagonal of about one, and u > 0 with v = (B − C − A) u ≥ 0."""

    eq: Signed
    u: Array
    v: Array


def qualify(be: Backend, given: Equation, slack: Array | None) -> tuple[Triplet, list[Condition]]:
    """The triplet of an equation, and the conditions under which it is one.

    `slack` is the column |(A + B + C) 1|, from a caller who knows it better than the rounded diagonal of B does.
    """
    xp = be.xp
    conditions = [
        Condition(f"{name} is not real", f"Im {name}", xp.imag(dense(be, M)), xp.imag(dense(be, M)) != 0)
        for name, M in zip("ABC", given[:3], strict=True)
        if is_complex(be, M)
    ]
    A, B, C, sign = m_matrix.signed(be, *given[:3])
    whole_B = xp.real(given.B) if is_complex(be, given.B) else given.B
    outside = be.eye(B.shape[-1], B.dtype) == 0
    conditions += [
        Condition(
            "B is not a nonsingular M-matrix, as its diagonal is not of one sign", "B", whole_B, ~outside & (B <= 0)
        ),
        Condition(
            "B is not an M-matrix, as an off-diagonal entry has its diagonal's sign", "B", whole_B, outside & (B > 0)
        ),
    ]
    rows = 1 / be.power_of_two(diagonal(be, B))[..., None]
    eq = Signed(A * rows, B * rows, C * rows, sign)
    pivots = diagonal(be, eq.B)[..., None]
    u = xp.ones_like(pivots)
    if slack is not None:
        return Triplet(eq, u, slack * rows), conditions

    def divided(eq: Signed) -> tuple[Signed, tuple[Array, ...]]:
        """The paper asks only that B⁻¹ C ≥ 0, and so its dual that B⁻¹ A ≥ 0. The equation is divided by B."""
        W = inverse(be, -eq.B, None, None)
        (A, of_A), (C, of_C) = (m_matrix.quotient_condition(be, W, M) for M in (eq.A, eq.C))
        identity = xp.broadcast_to(be.eye(W.shape[-1], W.dtype), W.shape)
        return Signed(larger(be, A, 0.0), identity, larger(be, C, 0.0), eq.sign), (
            W,
            ~(W >= 0),
            A,
            of_A.broken,
            C,
            of_C.broken,
        )

    mixed = xp.any(eq.A < 0, axis=(-2, -1)) | xp.any(eq.C < 0, axis=(-2, -1))
    if not be.can_read(mixed) or be.any(mixed):
        eq = eq._replace(A=dense(be, eq.A), C=dense(be, eq.C))
        eq, found = be.repair(mixed, divided, (eq,), (eq, (eq.C, xp.zeros_like(eq.C, dtype=xp.bool)) * 3))
        claims = {
            "(B⁻¹)": "B is not a nonsingular M-matrix",
            "(B⁻¹A)": "B⁻¹A is not nonnegative",
            "(B⁻¹C)": "B⁻¹C is not nonnegative",
        }
        conditions += [
            Condition(claim, name, *found[2 * i : 2 * i + 2]) for i, (name, claim) in enumerate(claims.items())
        ]
        pivots = diagonal(be, eq.B)[..., None]

    def search(eq: Signed, pivots: Array) -> Array:
        M = eq.B - dense(be, eq.A) - dense(be, eq.C)
        return m_matrix.witness(be, M, pivots, lambda M: inverse(be, -M, None, None))

    sums = be.row_sums(eq.B) - be.row_sums(eq.A) - be.row_sums(eq.C)
    u = be.repair(xp.any(sums < -m_matrix.rounding(be, u), axis=-1), search, (eq, pivots), u)
    v = exact_product(be, xp.zeros_like(u), [(eq.B, u), (eq.A, -u), (eq.C, -u)])
    return Triplet(eq, u, larger(be, v, 0.0)), conditions + m_matrix.margin_conditions(be, eq, u)


class State(NamedTuple):
    A: Array
    C: Array
    N_B: Array
    N_H: Array
    v: Array
    w: Array
    span: Array  # the levels that a step now bridges


@dataclass(frozen=True)
class Entrywise(Method):
    triplet: Triplet
    twin: bool

    default_steps = 200

    def init(self, be: Backend, problem: Problem, guess: None) -> State:
        eq, _, v = self.triplet
        A, C = (be.steady(M, lambda M=M: dense(be, M)) for M in (eq.A, eq.C))  # type: ignore[misc]
        N = off_diagonal(be, -eq.B)
        return State(A, C, N, N, v, v, scalars(be, N, 1.0))

    def step(self, be: Backend, problem: Problem, state: State) -> tuple[State, Array]:
        xp, u, (A, C, N_B, N_H, v, w, span) = be.xp, self.triplet.u, state
        W = inverse(be, N_B, u, v + times(be, A, u) + times(be, C, u))
        WC, Wv = times_right(be, W, C), be.matmul(W, v)
        AWC, AWv, CWv = times(be, A, WC), times(be, A, Wv), times(be, C, Wv)
        if self.twin:
            A = C = CWA = AWC
        else:
            WA = times_right(be, W, A)
            A, C, CWA = times(be, A, WA), times(be, C, WC), times(be, C, WA)
        N_B, N_H = N_B + AWC + CWA, N_H + AWC
        change = xp.max(AWC / (N_H + xp.finfo(W.dtype).smallest_normal), axis=(-2, -1))
        # An entry that is still zero may be waiting for a path that climbs through all the phases.
        waiting = (span < W.shape[-1]) & xp.any(N_H == 0, axis=(-2, -1)) & (be.norm_inf(A) > 0) & (be.norm_inf(C) > 0)
        error = be.select(waiting & (change < 1), 1.0, change)
        return State(A, C, N_B, N_H, v + AWv + CWv, w + AWv, 2 * span), error

    def finish(self, be: Backend, problem: Problem, state: State) -> Proposal:
        eq, u, _ = self.triplet
        W = inverse(be, state.N_H, u, state.w + times(be, state.A, u) + times(be, eq.C, u))
        return Proposal(be.xp.astype(eq.sign * times_right(be, W, eq.C), problem.given.B.dtype))
