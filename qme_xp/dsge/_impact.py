"""The shocks' impact Q = −(lead P + current)⁻¹ shock, and the finished model."""

from collections.abc import Sequence
from functools import partial

from qme_backends import Array, Backend

from .._batch import broadcast, harmless_unless, nan_unless, succeeded, underflows
from .._linalg import first_that_holds, unboxed
from ._check_impact import is_accurate
from ._decide import Coefficients, Decision, verdict_of
from ._model import Model, Verdict


def results(be: Backend, given: Coefficients, shock: Array | None, decision: Decision, *, is_vector: bool) -> Model:
    be.register(Model)
    model = be.run(_results, is_vector, given, shock, decision)
    return Model(*model)


def _results(
    be: Backend, is_vector: bool, given: Coefficients, shock: Array | None, decision: Decision
) -> tuple[Array | None, ...]:
    verdict = verdict_of(be, decision)
    Q = None
    if shock is not None:
        Q, is_right = _impact(be, given, shock, decision, succeeded(verdict))
        verdict = first_that_holds(be, [(succeeded(verdict) & ~is_right, Verdict.UNDECIDED)], verdict)
        Q = nan_unless(be, be.xp.broadcast_to(succeeded(verdict), Q.shape[:-2]), Q)
        Q = Q[..., 0] if is_vector else Q
    success = succeeded(verdict)
    return nan_unless(be, success, decision.P), Q, unboxed(verdict), unboxed(decision.counted.stable), unboxed(success)


def _impact(be: Backend, given: Coefficients, shock: Array, decision: Decision, success: Array) -> tuple[Array, Array]:
    """Q, and whether it passed its check in each draw. The shocks may have batch dimensions of their own."""
    xp = be.xp
    batch = tuple(success.shape)
    whole = batch if shock.ndim == 2 else broadcast(batch, tuple(shock.shape[:-2]))

    def widened(M: Array) -> Array:
        M = M if M.dtype == shock.dtype else xp.astype(M, shock.dtype)
        return M if M.shape[:-2] == whole else xp.broadcast_to(M, (*whole, *M.shape[-2:]))

    # In the solve's units, pivoting does not depend on the caller's.
    units = decision.units
    inputs = [given.lead, given.current, decision.P, -shock]
    if units is not None:
        A = units.coefficient(given.lead, 1)
        B = units.coefficient(given.current, 0)
        inputs = [A, B, units.solvent(decision.P), shock * -units.rows[..., None]]
    flags = success if whole == batch else xp.broadcast_to(success, whole)
    (Q,), is_right = be.with_derivative(partial(_solved, be), partial(_tangent, be), [*map(widened, inputs)], flags)
    if units is not None:
        Q = Q * units.columns[..., None]
    if be.flushes(Q.dtype):
        is_right = is_right & ~underflows(be, be.detach(Q), be.detach(shock))
    return Q, _in_all_that_share(be, is_right, batch)


def _solved(be: Backend, inputs: Sequence[Array], success: Array) -> tuple[tuple[Array], Array]:
    A, B, P, F = inputs
    solve = be.factor(be.matmul(A, P) + B)
    Q = solve(F)
    return (Q,), success & is_accurate(be, A, B, P, F, Q, solve)


def _tangent(
    be: Backend, inputs: Sequence[Array], changes: Sequence[Array | None], values: tuple[Array], is_right: Array
) -> tuple[Array]:
    """W dQ = dF − (dA P + A dP + dB) Q, with W = A P + B."""
    mul = be.matmul
    A, B, P, _ = inputs
    dA, dB, dP, dF = changes
    A, P, Q = (harmless_unless(be, is_right, M, 0.0) for M in (A, P, *values))
    W = mul(A, P) + harmless_unless(be, is_right, B, be.eye(B.shape[-1], B.dtype))

    change = be.xp.zeros_like(Q) if dF is None else dF
    if dA is not None:
        change = change - mul(dA, mul(P, Q))
    if dP is not None:
        change = change - mul(A, mul(dP, Q))
    if dB is not None:
        change = change - mul(dB, Q)
    return (be.linear_solve(partial(mul, W), change, lambda b: be.factor(W)(b), lambda b: be.factor(W.mT)(b)),)


def _in_all_that_share(be: Backend, flags: Array, batch: tuple[int, ...]) -> Array:
    """For each draw, whether the flag is set in all members that it was broadcast to."""
    if tuple(flags.shape) == batch:
        return flags
    padded = (1,) * (flags.ndim - len(batch)) + batch
    shared = tuple(axis for axis, size in enumerate(padded) if size == 1)
    return be.xp.reshape(be.xp.all(flags, axis=shared), batch)
