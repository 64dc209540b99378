"""Check the paper's hypotheses, one by one."""

import math
from functools import partial
from typing import Any, NamedTuple

from qme_backends import HOST, Array, Backend

from .._batch import Call, Chunk, public, require_concrete
from .._linalg import (
    EPS,
    Complaints,
    Condition,
    compiled,
    epsilon,
    eye,
    holds,
    real_dtype,
    real_part,
    sign_condition,
    unboxed,
    witness_condition,
)
from .._solvent import quotient_condition, real_conditions

_DATA_ROUNDING = 4  # in the data's own eps, of the largest entry in a row: how wrong a sign may be
_MATRICES = 18  # that the examination holds, in double precision


class Certificate(NamedTuple):
    """Whether the paper's theorems apply to an equation.

    Attributes
    ----------
    ok : bool, or a boolean array for a batch
        Whether every hypothesis holds.
    failures : tuple of str
        A sentence for each hypothesis that fails, with its first offending entry.
    u : array
        A positive vector for which ``(B − C − A) u`` is positive. NaN unless `ok`.
    v : array
        That product. NaN unless `ok`.
    rho_bound : array
        ``max (u − B⁻¹v) / u``, which lies between the solvent's spectral radius and 1. NaN unless `ok`.
    """

    ok: Any
    failures: tuple[str, ...]
    u: Array
    v: Array
    rho_bound: Array


@public
def certify(A: Any, B: Any, C: Any) -> Certificate:
    """Check the hypotheses under which the minimal solvent is the maximal nonpositive one, with ρ < 1.

    They are: A is diagonal and positive, B is a nonsingular M-matrix, C is an M-matrix, ``B⁻¹C ≥ 0``, and
    ``B − C − A`` is a nonsingular M-matrix. Signs are tested with an allowance for rounding. `solve` does not
    need any of this.

    Parameters
    ----------
    A, B, C : scalar, (n,) or (..., n, n)
        The coefficients, as for `solve`. They cannot be traced.

    Returns
    -------
    Certificate

    Examples
    --------
    >>> certify(1, 4, 1).ok
    True
    >>> certify(1, [[4, 1], [0, 4]], 1).failures[0]
    'B is not a nonsingular M-matrix, as an off-diagonal entry is positive: B[0, 1] = 1'
    """
    return certify_call(Call.of("certify", {"A": A, "B": B, "C": C}))


def certify_call(call: Call) -> Certificate:
    if not call.is_eager:  # an eager argument may have a gradient, which is left aside
        require_concrete(call.be, "certify", *call.values.values())
    call.require_readable()
    found = Complaints()
    matrices = 2 * _MATRICES if call.dtype == "float32" else _MATRICES
    ok, witnesses = call.run(partial(_certify_chunk, call, found), matrices=matrices, results=2 / call.order)
    return Certificate(
        ok=bool(ok) if call.batch == () else ok,
        failures=tuple(found.sentences()),
        u=witnesses.u,
        v=witnesses.v,
        rho_bound=unboxed(witnesses.rho_bound),
    )


def _certify_chunk(call: Call, found: Complaints, chunk: Chunk) -> tuple[Array, "_Witnesses"]:
    device = call.be
    matrices = [device.detach(M) for M in call.matrices(chunk)]
    dtype = real_dtype(device, matrices[0])
    rounding = _DATA_ROUNDING * epsilon(device, matrices[0])
    # The margin of a nearly critical problem is lost in single precision, so the host steps in if need be.
    be = device if device.device_info.has_double else HOST
    if be is not device:
        matrices = [device.to_host(M) for M in matrices]

    ok, witnesses = _checked_witnesses(be, *matrices, rounding=rounding)
    if not bool(be.xp.all(ok)):
        conditions, _ = _examine(be, rounding, *matrices)
        found.add(be, conditions, chunk.origin)
    return device.asarray(ok), _Witnesses(
        u=device.asarray(witnesses.u[..., 0], dtype),
        v=device.asarray(witnesses.v[..., 0], dtype),
        rho_bound=device.asarray(witnesses.rho_bound, dtype),
    )


class _Witnesses(NamedTuple):
    u: Array
    v: Array
    rho_bound: Array


@compiled
def _checked_witnesses(be: Backend, A: Array, B: Array, C: Array, *, rounding: float) -> tuple[Array, _Witnesses]:
    xp = be.xp
    conditions, (u, v, rho_bound) = _examine(be, rounding, A, B, C)
    ok = holds(be, conditions, u)
    return ok, _Witnesses(
        u=xp.where(ok[..., None, None], u, math.nan),
        v=xp.where(ok[..., None, None], v, math.nan),
        rho_bound=xp.where(ok, rho_bound, math.nan),
    )


def _examine(be: Backend, rounding: float, A: Array, B: Array, C: Array) -> tuple[list[Condition], _Witnesses]:
    xp = be.xp
    mul = be.matmul
    conditions = real_conditions(be, A, B, C)
    A, B, C = (xp.astype(real_part(be, M), xp.float64) for M in (A, B, C))
    n = B.shape[-1]
    identity = eye(be, n, B.dtype)
    ones = xp.ones_like(B[..., :1])

    def noise(M: Array) -> Array:
        return rounding * xp.max(xp.abs(M), axis=-1, keepdims=True)

    conditions.append(Condition("A is not diagonal", "A", A, (identity == 0) & (A != 0)))
    conditions.append(Condition("A does not have a positive diagonal", "A", A, (identity != 0) & (A <= 0)))

    inverse = be.inv(B)
    conditions += _m_matrix(be, "B is not a nonsingular M-matrix", "B", B, noise(B), w=mul(inverse, ones))

    # C may be singular, so it is tested a rounding error away from that.
    shift = math.sqrt(n) * noise(C)
    shift = xp.where(shift > 0, shift, 1.0)
    w = be.factor(C + shift * identity)(ones)
    conditions += _m_matrix(be, "C is not an M-matrix", "C", C, noise(C), w=w)

    quotient = mul(inverse, C)
    quotient_noise = mul(xp.abs(inverse), noise(C) + mul(xp.abs(B), noise(quotient)))
    conditions.append(quotient_condition("C", quotient, quotient_noise))

    margin = B - C - A
    size = xp.abs(A) + xp.abs(B) + xp.abs(C)
    u = be.factor(margin)(ones)
    v = mul(margin, u)
    claim = "B − C − A is not a nonsingular M-matrix"
    conditions += _m_matrix(be, claim, "(B − C − A)", margin, noise(size), w=u, image=v, least=EPS * mul(size, u))
    return conditions, _Witnesses(u, v, rho_bound=xp.max(1 - mul(inverse, v) / u, axis=(-2, -1)))


def _m_matrix(
    be: Backend, claim: str, name: str, M: Array, noise: Array, *, w: Array, image: Array = 1.0, least: Array = 0.0
) -> list[Condition]:
    """For a computed witness w, such as the solution of M w = 1. Where a sign is wrong, nothing is said of w."""
    signs = sign_condition(be, f"{claim}, as an off-diagonal entry is positive", name, M, noise)
    reason = f"{claim}, as {name} w = 1 has no solution w that is positive beyond rounding"
    positive = witness_condition(be, reason, "w", w, image, least)
    return [signs, positive._replace(broken=positive.broken & holds(be, [signs], M)[..., None])]
