"""`response`: from the solvents on the device where the check accepts that, and else from the host."""

import math
from functools import partial
from typing import Any, Literal

import numpy as np

from qme_backends import Array, Backend

from .._batch import Call, Chunk, as_numbers, public, require_real
from .._linalg import are_finite, compiled, each, full, is_differentiated, scalars
from .._roots import Pairs
from ._check_modes import ModeVerdict, judge_modes, judge_sum
from ._free_motion import Trajectory, free_response
from ._host import Failures, System
from ._inputs import DEVICE_MATRICES, read_points, read_state, read_system, wants_overdamped
from ._overdamping import require_overdamped
from ._response_derivative import differentiable_response
from ._solvents import modes_of_solvents

_COPIES = 8  # of the response, on the device


@public
def response(M: Any, D: Any, K: Any, x0: Any, v0: Any, t: Any, *, damping: Literal["over", "any"] = "over") -> Array:
    """The free response x(t) of ``M x'' + D x' + K x = 0``.

    The error is below ``4 √eps`` of the largest displacement up to the last time, besides what rounding t does to
    each mode. The function can be traced, and differentiated in every argument, at multiple roots too.

    Parameters
    ----------
    M, D, K : array_like or sparse matrix
        Mass, damping and stiffness: real, and as for `qme_xp.solve`, stacks included.
    x0, v0 : array_like
        The displacement and the velocity at time zero, of shape ``(..., n)``, or one number for every mass. A degree
        of freedom with no mass takes at once the velocity that the others force on it, and with no damping either,
        the position.
    t : array_like
        The times, 1-D. They are rounded to the precision of the matrices.
    damping : {"over", "any"}, optional
        ``"over"`` takes only an overdamped system.

    Returns
    -------
    array
        Of shape ``(..., len(t), n)``. In traced code a member that fails is NaN.

    Raises
    ------
    NotOverdampedError
        If `damping` is ``"over"`` and the system is not overdamped.
    SolveError
        If the response fails its check, or overflows. For a stack its `solution` is the response, with NaN for the
        members that failed.

    Examples
    --------
    >>> response(1, 0, 4, x0=1, v0=0, t=[0, np.pi / 2], damping="any")
    array([[ 1.],
           [-1.]])
    """
    start = {"x0": as_numbers("x0", x0), "v0": as_numbers("v0", v0), "t": as_numbers("t", t)}
    call = read_system(M, D, K, **start)
    require_real(call.values)
    is_over = wants_overdamped(call, damping)
    call.require_readable()
    with call.be.scope():
        state = (read_state(call, "x0", start["x0"]), read_state(call, "v0", start["v0"]))
        times = read_points(call, "t", start["t"])

    failures = Failures(call)
    results = times.shape[0] / call.order
    work = partial(_of_chunk, call, failures, is_over, state, times)
    x = call.run(work, matrices=DEVICE_MATRICES + _COPIES * results, results=results)
    failures.raise_any(result=x, values=x)
    return x


def _of_chunk(
    call: Call, failures: Failures, is_over: bool, state: tuple[Array, Array], times: Array, chunk: Chunk
) -> Array:
    be = call.be
    xp = be.xp
    x0, v0 = (xp.broadcast_to(chunk.of(part), (*chunk.batch, call.order, 1)) for part in state)
    times = xp.broadcast_to(times[:, None], (*chunk.batch, times.shape[0], 1))
    inputs = (*call.matrices(chunk), x0, v0, times)
    M, D, K, x0, v0, times = map(be.detach, inputs)
    pairs = modes_of_solvents(be, M, D, K) if is_over and times.shape[-2] > 0 else None
    verdict = None if pairs is None else judge_modes(be, M, D, K, pairs)

    def checked(failures: Failures, x0: Array, v0: Array) -> Trajectory:
        constants = (M, D, K, x0, v0, times)
        is_open = are_finite(be, *constants)
        if pairs is None or verdict is None:
            unknown = full(be, (*times.shape[:-1], call.order), math.nan, M.dtype)
            found = Trajectory(unknown, size=scalars(be, M, 0.0), fastest=scalars(be, M, 0.0))
        else:
            found, is_accepted = _sum_of_modes(be, pairs, verdict, M, D, x0, v0, times)
            is_open = is_open & ~is_accepted
        return failures.on_host(is_open, partial(_of_system, is_over), constants, found)

    found = checked(failures, x0, v0)
    if times.shape[-2] == 0 or not is_differentiated(be, *inputs):
        return found.x
    return differentiable_response(be, found, inputs, partial(checked, Failures(call)))


@compiled
def _sum_of_modes(
    be: Backend, pairs: Pairs, verdict: ModeVerdict, M: Array, D: Array, x0: Array, v0: Array, times: Array
) -> tuple[Trajectory, Array]:
    """The response, and whether it was accepted. It is NaN if not."""
    xp = be.xp
    mul = be.matmul
    X = pairs.vectors
    z = pairs.values[..., None]

    def misses(weights: Array) -> Array:
        x = x0 - mul(X, weights)
        v = v0 - mul(X, z * weights)
        return (z * mul(X.mT, mul(M, x)) + mul(X.mT, mul(D, x) + mul(M, v))) / verdict.slopes.mT

    def at(moments: Array) -> Array:
        return mul(xp.exp(moments * z.mT) * weights.mT, X.mT)

    weights = misses(0 * z)
    weights = weights + misses(weights)
    x = xp.where(times == 0, x0.mT, at(times))
    lifetimes = xp.minimum(-1 / z, xp.max(times, axis=-2, keepdims=True))  # the motion may peak between the times
    size = xp.max(xp.abs(xp.concat([x0.mT, x, at(lifetimes)], axis=-2)), axis=(-2, -1))
    is_accepted = judge_sum(be, pairs, verdict, weights, misses(weights), size) & xp.all(times >= 0, axis=(-2, -1))
    return Trajectory(xp.where(each(is_accepted), x, math.nan), size, -pairs.values[..., 0]), is_accepted


def _of_system(is_over: bool, system: System, x0: np.ndarray, v0: np.ndarray, times: np.ndarray) -> Trajectory:
    if is_over:
        require_overdamped(system)
    return free_response(system, *(column[:, 0].astype(float) for column in (x0, v0, times)))
