"""The one check of whether an equation is of M-matrix type.

In the paper's signs it reads A G² − B G + C = 0, with a nonsingular M-matrix B, B⁻¹A ≥ 0, B⁻¹C ≥ 0 and an M-matrix
B − C − A. Its least solution G is then nonnegative. `certify`, the entrywise method and the restoring of signs all ask
here.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from qme_backends import Array, Backend

from .._linalg import (
    Condition,
    dense,
    diagonal,
    each,
    exact_product,
    eye,
    is_complex,
    larger,
    power_of_two,
    real_part,
    row_sums,
    sign_condition,
    smallest_normal,
    sum_rounding,
    times,
    unpivoted_inverse,
    witness,
    witness_condition,
)
from .problem import Equation

_ALLOWANCE = 4  # times the rounding of a sum, by which an entry may have the wrong sign

Inverter = Callable[[Array], Array]


class Signed(NamedTuple):
    """An equation with the signs of the paper's, if it has them: A G² − B G + C = 0 for G = `sign` · X ≥ 0."""

    A: Array
    B: Array
    C: Array
    sign: Array


class Triplet(NamedTuple):
    """An equation with A, C ≥ 0 and a diagonal of about one in B, and columns u > 0 and v = (B − C − A) u ≥ 0."""

    eq: Signed
    u: Array
    v: Array


def signed(be: Backend, A: Array, B: Array, C: Array) -> Signed:
    """The equation and X may each be negated, which turns a queue's blocks into the paper's form."""
    xp = be.xp
    A, B, C = (real_part(be, M) for M in (A, B, C))
    one = xp.ones_like(B[..., :1, :1])
    total_of_A = xp.sum(A, axis=(-2, -1), keepdims=True)
    total_of_C = xp.sum(C, axis=(-2, -1), keepdims=True)
    outer_sign = xp.where(xp.where(total_of_A == 0, total_of_C, total_of_A) < 0, -one, one)
    middle_sign = xp.where(B[..., :1, :1] < 0, -one, one)
    return Signed(outer_sign * A, middle_sign * B, outer_sign * C, sign=-outer_sign * middle_sign)


def real_conditions(be: Backend, A: Array, B: Array, C: Array) -> list[Condition]:
    conditions = []
    for name, M in {"A": A, "B": B, "C": C}.items():
        if is_complex(be, M):
            imaginary = be.xp.imag(dense(be, M))
            conditions.append(Condition(f"{name} is not real", f"Im {name}", imaginary, imaginary != 0))
    return conditions


def quotient_condition(name: str, quotient: Array, noise: Array) -> Condition:
    """That B⁻¹A or B⁻¹C is nonnegative, up to the `noise` in each entry."""
    return Condition(f"B⁻¹{name} is not nonnegative", f"(B⁻¹{name})", quotient, ~(quotient >= -noise))


def margin_condition(be: Backend, eq: Signed, u: Array) -> Condition:
    """That u is a witness for B − C − A, which may be singular."""
    image = be.matmul(eq.B, u) - times(be, eq.A, u) - times(be, eq.C, u)
    noise = _ALLOWANCE * sum_rounding(be, u) * diagonal(be, eq.B)[..., None] * u
    claim = "B − C − A is not an M-matrix, as no positive u has (B − C − A) u ≥ 0"
    return witness_condition(be, claim, "u", u, image, -noise)


def nonnegative_form(be: Backend, given: Equation, slack: Array | None) -> tuple[Signed, list[Condition]]:
    """The equation with A, C ≥ 0 and a diagonal of about one in B, and the conditions under which it has that form.

    `slack` is as in `Problem`. Whoever gives it vouches for the signs of A and C, and for the rows' sums.
    """
    eq = signed(be, *given.coefficients)
    # The messages quote B with the caller's sign.
    B = real_part(be, given.B)
    is_diagonal = eye(be, B.shape[-1], B.dtype) != 0
    no_pivot = "B is not a nonsingular M-matrix, as its diagonal is not of one sign"
    wrong_sign = "B is not an M-matrix, as an off-diagonal entry has its diagonal's sign"
    conditions = [
        *real_conditions(be, *given.coefficients),
        Condition(no_pivot, "B", B, is_diagonal & (eq.B <= 0)),
        sign_condition(be, wrong_sign, "B", eq.B)._replace(values=B),
    ]
    rows = 1 / power_of_two(be, diagonal(be, eq.B))[..., None]
    eq = Signed(eq.A * rows, eq.B * rows, eq.C * rows, eq.sign)
    if slack is not None:
        return eq, conditions
    eq, further = divided_where_needed(be, eq, partial(unpivoted_inverse, be))
    return eq, conditions + further


def triplet_of(be: Backend, given: Equation, slack: Array | None) -> tuple[Triplet, list[Condition]]:
    """The triplet of an equation, to every entry's own accuracy, and the conditions under which it is one."""
    xp = be.xp
    eq, conditions = nonnegative_form(be, given, slack)
    if slack is not None:
        rows = 1 / power_of_two(be, xp.abs(diagonal(be, given.B)))[..., None]
        return Triplet(eq, u=xp.ones_like(rows), v=slack * rows), conditions
    u, margin = find_witness(be, eq, partial(unpivoted_inverse, be))
    v = exact_product(be, xp.zeros_like(u), [(eq.B, u), (eq.A, -u), (eq.C, -u)])
    return Triplet(eq, u, larger(be, v, 0.0)), [*conditions, margin]


def find_witness(be: Backend, eq: Signed, invert: Inverter) -> tuple[Array, Condition]:
    """For an equation in its nonnegative form: a witness u for B − C − A, and the condition that it is one."""
    xp = be.xp

    def search(eq: Signed) -> Array:
        margin = eq.B - dense(be, eq.A) - dense(be, eq.C)
        return witness(be, margin, sum_rounding(be, eq.B) * diagonal(be, eq.B)[..., None], invert)

    # The rows of most equations sum to no less than zero, and then u = 1 will do.
    sums = row_sums(be, eq.B) - row_sums(be, eq.A) - row_sums(be, eq.C)
    needs_search = xp.any(sums < -sum_rounding(be, eq.B) * diagonal(be, eq.B), axis=-1)
    u = be.repair(needs_search, search, (eq,), xp.ones_like(eq.B[..., :1]))
    return u, margin_condition(be, eq, u)


class _Divided(NamedTuple):
    """B⁻¹ 1, and the two quotients with the rounding of their entries."""

    w: Array
    A: Array
    C: Array
    noise_of_A: Array
    noise_of_C: Array


def divided_where_needed(be: Backend, eq: Signed, invert: Inverter) -> tuple[Signed, list[Condition]]:
    """The paper asks only that B⁻¹C ≥ 0, and so its dual that B⁻¹A ≥ 0. Such a member is divided by B."""
    xp = be.xp
    is_mixed = xp.any(eq.A < 0, axis=(-2, -1)) | xp.any(eq.C < 0, axis=(-2, -1))
    A = dense(be, eq.A)
    C = dense(be, eq.C)

    def divide(A: Array, B: Array, C: Array) -> _Divided:
        W = invert(B)
        return _Divided(
            row_sums(be, W)[..., None], be.matmul(W, A), be.matmul(W, C), _noise(be, W, A), _noise(be, W, C)
        )

    zero = xp.zeros_like(A)
    found = be.repair(is_mixed, divide, (A, eq.B, C), _Divided(xp.ones_like(A[..., :1]), A, C, zero, zero))
    conditions = [
        witness_condition(be, "B is not a nonsingular M-matrix", "(B⁻¹ 1)", found.w, image=1.0, least=0.0),
        quotient_condition("A", found.A, found.noise_of_A),
        quotient_condition("C", found.C, found.noise_of_C),
    ]
    B = xp.where(each(is_mixed), eye(be, A.shape[-1], A.dtype), eq.B)
    return Signed(larger(be, found.A, 0.0), B, larger(be, found.C, 0.0), eq.sign), conditions


def _noise(be: Backend, W: Array, M: Array) -> Array:
    """How far below zero an entry of W M may come out, where it is truly none."""
    xp = be.xp
    rounding = _ALLOWANCE * sum_rounding(be, W) * be.matmul(xp.abs(W), xp.abs(M))
    # Entries of W below the least normal number have no digits.
    underflow = smallest_normal(be, W) * (W.shape[-1] + xp.sum(xp.abs(M), axis=-2, keepdims=True))
    # A nonnegative M needs no test, whatever the rounding of W makes of its quotient.
    is_nonnegative = xp.all(M >= 0, axis=(-2, -1), keepdims=True)
    return xp.where(is_nonnegative, xp.inf, rounding + underflow)
