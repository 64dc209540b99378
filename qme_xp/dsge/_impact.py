"""The shocks' impact Q = −(lead P + current)⁻¹ shock, and the finished model."""

from collections.abc import Sequence
from functools import partial

from qme_backends import Array, Backend

from .._batch import Demand, broadcast, harmless_unless, nan_unless, succeeded, underflows
from .._linalg import (
    are_finite,
    compiled,
    each,
    epsilon,
    eye,
    first_that_holds,
    larger,
    norm_inf,
    power_of_two,
    relative,
    smallest_normal,
    unboxed,
    with_derivative,
)
from .._solvent import Units
from ._decide import Coefficients, Decision, verdict_of
from ._model import Model, Verdict


@compiled
def finished_model(
    be: Backend,
    given: Coefficients,
    shock: Array | None,
    P: Array,
    units: Units | None,
    decision: Decision,
) -> Model:
    verdict = verdict_of(be, P.shape[-1], decision)
    Q = None
    if shock is not None:
        Q, is_right = _impact(be, given, shock, P, units, succeeded(verdict))
        verdict = first_that_holds(be, [(succeeded(verdict) & ~is_right, Verdict.UNDECIDED)], verdict)
        Q = nan_unless(be, be.xp.broadcast_to(succeeded(verdict), Q.shape[:-2]), Q)
    success = succeeded(verdict)
    return Model(nan_unless(be, success, P), Q, unboxed(verdict), unboxed(decision.counted.stable), unboxed(success))


def _impact(
    be: Backend, given: Coefficients, shock: Array, P: Array, units: Units | None, success: Array
) -> tuple[Array, Array]:
    """Q, and whether it passed its check in each draw. The shocks may have batch dimensions of their own."""
    xp = be.xp
    batch = tuple(success.shape)
    whole = batch if shock.ndim == 2 else broadcast(batch, tuple(shock.shape[:-2]))

    def stacked(M: Array) -> Array:
        M = M if M.dtype == shock.dtype else xp.astype(M, shock.dtype)
        return M if M.shape[:-2] == whole else xp.broadcast_to(M, (*whole, *M.shape[-2:]))

    # In the solve's units, pivoting does not depend on the caller's.
    inputs = [given.lead, given.current, P, -shock]
    size = columns = 1.0
    if units is not None:
        A = units.coefficient(given.lead, 1)
        B = units.coefficient(given.current, 0)
        size = each(power_of_two(be, norm_inf(be, shock)))
        columns = units.columns[..., None]
        inputs = [A, B, units.solvent(P), shock / size * -units.rows[..., None]]
    flags = success if whole == batch else xp.broadcast_to(success, whole)
    inputs = [*map(stacked, inputs)]
    Q, is_accurate = _solved(be, *map(be.detach, inputs), columns=columns)
    is_right = flags & (is_accurate | xp.all(shock == 0, axis=(-2, -1)))
    (Q,) = with_derivative(be, (Q,), partial(_tangent, be), inputs, is_right)
    if units is not None:
        Q = Q * columns * size
    is_right = is_right & are_finite(be, Q)
    is_right = is_right & ~underflows(be, be.detach(Q), be.detach(shock))
    return Q, _in_all_that_share(be, is_right, batch)


def _solved(be: Backend, A: Array, B: Array, P: Array, F: Array, *, columns: Array | float) -> tuple[Array, Array]:
    """The Q with (A P + B) Q = F, and whether a correction shows it to be accurate.

    The residual is formed without A P + B, so that it shows the rounding of that sum as well as of the solve.
    The `columns` take Q to the caller's units, where they magnify its error, and what has underflowed.
    """
    solve = be.factor(be.matmul(A, P) + B)
    Q = solve(F)
    residual = F - be.matmul(A, be.matmul(P, Q)) - be.matmul(B, Q)
    error = be.xp.abs(solve(residual)) + smallest_normal(be, Q)
    worst = larger(be, relative(be, error, Q), relative(be, error * columns, Q * columns))
    return Q, worst <= Demand(epsilon(be, Q)).acceptable_error


def _tangent(
    be: Backend, inputs: Sequence[Array], changes: Sequence[Array | None], values: tuple[Array], is_right: Array
) -> tuple[Array]:
    """W dQ = dF − (dA P + A dP + dB) Q, with W = A P + B."""
    mul = be.matmul
    A, B, P, _ = inputs
    dA, dB, dP, dF = changes
    A, P, Q = (harmless_unless(be, is_right, M, 0.0) for M in (A, P, *values))
    W = mul(A, P) + harmless_unless(be, is_right, B, eye(be, B.shape[-1], B.dtype))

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
