"""A lead that is traced or differentiated, with the eager solver behind its first attempt."""

import math
from collections.abc import Callable

import numpy as np

from qme_backends import HOST, Array, Backend, map_arrays

from .._batch import Status, call_back, for_each_member, harmless_unless, succeeded, with_derivative_of
from .._linalg import each, norm_inf, scalars, with_derivative_of_inverse
from .._solvent import Options, Verdict, differentiable, first_attempt, set_up
from ._axis_derivative import last_digits
from ._decaying import by_inverse
from ._layers import Sweep, unsolved
from ._noise import CleanLead


def by_callback(be: Backend, lead: CleanLead, z: Array, solve: Callable[..., Sweep], *, is_all_real: bool) -> Sweep:
    """`solve(be, layers, z, can_propagate)` is the eager solver. If every energy is real, nothing else is tried."""
    xp = be.xp
    coefficients = lead.layers.at(be, z)
    V, B, C = constants = map_arrays(be.detach, coefficients)
    batch = tuple(B.shape[:-2])
    task, problem = set_up(be, Options(fallback="host"), V, B, C)

    unknown = scalars(be, B, math.nan)
    first = unsolved(be, batch, B, Status.INACCURATE)
    verdict = Verdict(first.T, first.status, *[unknown] * 6)
    is_open = scalars(be, B, True, xp.bool)
    if not is_all_real:
        verdict, is_open = first_attempt(be, problem, task=task)
        g, status = by_inverse(be, -B - be.matmul(V, verdict.X), verdict.status, constants, verdict.X)
        first = first._replace(T=verdict.X, g=g, status=status)
        is_open = is_open | ~succeeded(status) | lead.can_propagate

    is_sound = (norm_inf(be, V) < math.inf) & (norm_inf(be, B) < math.inf) & ~lead.has_gain
    status = xp.where(is_sound, first.status, Status.NONFINITE_INPUT.value)
    can_propagate = xp.broadcast_to(lead.can_propagate, batch)
    operands = map_arrays(be.detach, (lead.layers.spread(be, batch), xp.broadcast_to(z, batch), can_propagate))

    def on_host(*operands: Array) -> Sweep:
        return solve(HOST, *operands)._replace(sigma=None)

    found = call_back(be, is_open & is_sound, on_host, operands, first._replace(sigma=None, status=status))
    success = succeeded(found.status)
    T = xp.where(each(success), found.T, 0.0)

    # The rest serves derivatives, but for sigma. On the axis T gets its last digits here. The solver's own way to them
    # needs a gap, and leaves alone an X that is said to have no error and the widest gap.
    refined = call_back(be, success & can_propagate, _last_digits, (constants, T), T)
    verdict = verdict._replace(
        X=refined,
        error=xp.where(can_propagate, 0.0, verdict.error),
        log_ratio=xp.where(can_propagate, -math.inf, xp.where(is_open, math.nan, verdict.log_ratio)),
    )
    has_derivative = success & (norm_inf(be, refined) < math.inf)
    attached = differentiable(be, task, coefficients, problem, verdict, has_derivative)
    T = with_derivative_of(be, attached, T)
    sigma = be.matmul(harmless_unless(be, success, coefficients.V, 0.0), T)
    g = with_derivative_of_inverse(be, -coefficients.B - sigma, found.g, success)
    return Sweep(T, g, sigma, found.channels, found.status)


def _last_digits(coefficients: tuple[np.ndarray, ...], T: np.ndarray) -> np.ndarray:
    return for_each_member(HOST, np.ones(T.shape[:-2], bool), last_digits, (coefficients, T), T)
