"""Check the paper's hypotheses, one by one."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from qme_backends import HOST, Array, Backend

from .._equation.entries import first_broken
from .._equation.m_matrix import Condition, holds
from .._equation.matrix import epsilon, is_complex, plain
from .inputs import prepare, require_concrete, require_finite


class Certificate(NamedTuple):
    """Whether the paper's theorems apply to an equation.

    Attributes
    ----------
    ok : bool, or a boolean array for a batch
        Whether every hypothesis holds.
    failures : tuple of str
        A sentence for each hypothesis that fails, with its first offending entry.
    u, v : array
        Positive vectors with ``(B − C − A) u = v``. NaN unless `ok`.
    rho_bound : array
        ``max (u − B⁻¹v) / u``, which lies between the solvent's spectral radius and 1. NaN unless `ok`.
    """

    ok: Any
    failures: tuple[str, ...]
    u: Array
    v: Array
    rho_bound: Array


def certify(A: Any, B: Any, C: Any) -> Certificate:
    """Check the hypotheses under which the minimal solvent is the maximal nonpositive one, with ρ < 1.

    They are: A is diagonal and positive, B is a nonsingular M-matrix, C is an M-matrix, ``B⁻¹C ≥ 0``, and
    ``B − C − A`` is a nonsingular M-matrix. Signs are tested with an allowance for rounding. `solve` does not
    need any of this.

    Examples
    --------
    >>> certify(1, 4, 1).ok
    True
    >>> certify(1, [[4, 1], [0, 4]], 1).failures[0]
    'B is not a nonsingular M-matrix, as an off-diagonal entry is positive: B[0, 1] = 1'
    """
    operands = prepare({"A": A, "B": B, "C": C})
    given, matrices = operands.be, operands.dense()
    if given.can_read(*matrices):
        matrices = [given.detach(M) for M in matrices]
    require_concrete(given, "certify", *matrices)
    require_finite(given, dict(zip("ABC", matrices, strict=True)))
    # The margin of a nearly critical problem is lost in single precision, so the host steps in if need be.
    be = given if given.has_double() else HOST
    with given.scope():
        dtype, slack = given.xp.real(matrices[1]).dtype, 4 * epsilon(given, matrices[1])
        matrices = [M if be is given else given.to_host(M) for M in matrices]
        ok, *numbers = be.run(_witnesses, slack, *matrices)
        tests = [] if bool(be.xp.all(ok)) else _examine(be, slack, *matrices)[0]
        failures = filter(None, (first_broken(be, test) for test in tests))
        u, v, bound = (given.asarray(x, dtype) for x in numbers)
        return Certificate(given.asarray(ok) if operands.batch else bool(ok), tuple(failures), u, v, plain(bound))


def _witnesses(be: Backend, slack: float, *matrices: Array) -> tuple[Array, ...]:
    xp, (tests, u, v, bound) = be.xp, _examine(be, slack, *matrices)
    ok = holds(be, tests, u)
    return ok, *(xp.where(ok[..., None], w[..., 0], math.nan) for w in (u, v)), xp.where(ok, bound, math.nan)


def _examine(be: Backend, slack: float, *matrices: Array) -> tuple[list[Condition], Array, Array, Array]:
    """The tests, u, v and the bound."""
    xp = be.xp
    tests = [
        Condition(f"{name} is not real", f"Im {name}", xp.imag(M), xp.imag(M) != 0)
        for name, M in zip("ABC", matrices, strict=True)
        if is_complex(be, M)
    ]
    A, B, C = (xp.astype(xp.real(M), xp.float64) for M in matrices)
    inverse, u = be.inv(B), be.factor(B - C - A)(xp.ones_like(B[..., :1]))
    v = be.matmul(B - C - A, u)
    tests += _hypotheses(be, A, B, C, inverse, u, v, slack)
    return tests, u, v, xp.max(1 - be.matmul(inverse, v) / u, axis=(-2, -1))


def _hypotheses(
    be: Backend, A: Array, B: Array, C: Array, inverse: Array, u: Array, v: Array, slack: float
) -> Iterator[Condition]:
    """A matrix with no positive off-diagonal entry is a nonsingular M-matrix if it maps some w > 0 to M w > 0."""
    xp, mul = be.xp, be.matmul
    identity, ones = be.eye(B.shape[-1], B.dtype), xp.ones_like(u)
    outside = identity == 0

    def allowance(size: Array) -> Array:
        return slack * xp.max(size, axis=-1, keepdims=True)

    def m_matrix(kind: str, name: str, M: Array, size: Array, w: Array, clear: Array = True) -> Iterator[Condition]:
        claim, positive = f"{name} is not {kind}", outside & (allowance(size) < M)
        label = name if len(name) == 1 else f"({name})"
        yield Condition(f"{claim}, as an off-diagonal entry is positive", label, M, positive)
        signed = ~xp.any(positive, axis=(-2, -1), keepdims=True)
        reason = f"{claim}, as {label} w = 1 has no solution w that is positive beyond rounding"
        yield Condition(reason, "w", w[..., 0], (signed & ~((w > 0) & xp.isfinite(w) & clear))[..., 0])

    yield Condition("A is not diagonal", "A", A, outside & (A != 0))
    yield Condition("A does not have a positive diagonal", "A", A, ~outside & (A <= 0))
    yield from m_matrix("a nonsingular M-matrix", "B", B, xp.abs(B), mul(inverse, ones))

    # C may be singular, so it is tested a rounding error away from that.
    lift = B.shape[-1] ** 0.5 * allowance(xp.abs(C))
    lifted = C + identity * xp.where(lift > 0, lift, 1.0)
    yield from m_matrix("an M-matrix", "C", C, xp.abs(C), be.factor(lifted)(ones))

    quotient = mul(inverse, C)
    noise = mul(xp.abs(inverse), allowance(xp.abs(C)) + mul(xp.abs(B), allowance(xp.abs(quotient))))
    yield Condition("B⁻¹C is not nonnegative", "(B⁻¹C)", quotient, quotient < -noise)

    size = xp.abs(A) + xp.abs(B) + xp.abs(C)
    clear = v > epsilon(be, v) * mul(size, u)
    yield from m_matrix("a nonsingular M-matrix", "B − C − A", B - C - A, size, u, clear)
