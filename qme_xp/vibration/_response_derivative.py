"""The derivatives of a free response, on the device, for any system.

They are those of a model that is made of products and one inverse: steps of the Padé approximant of degrees (2, 3) to
the exponential, which is Radau's method of order five. It needs no modes, so a multiple root does no harm. It is
L-stable and solves with M s² + D s + K, so M may be singular. The model's own values serve only as its check: at a time
at which they differ from the checked response, the derivative is NaN.
"""

import math

import numpy as np

from qme_backends import Array, Backend

from .._batch import Demand, harmless_unless, nan_unless, with_derivative_of
from .._linalg import (
    are_finite,
    compiled,
    each,
    epsilon,
    eye,
    is_single,
    norm_inf,
    power_of_two,
    to_complex,
    with_derivative_of_inverse,
)
from .._solvent import balancing_units
from ._free_motion import Trajectory

_STEPS_PER_RADIAN = 64  # of the fastest mode. Each radian then adds an error of 1e-13
_DIGITS = {True: 24, False: 40}  # binary ones of the number of steps, in single and in double precision
_SETTLING_STEPS = 4  # after which the constraints hold, as no Jordan chain at infinity of a structure is longer
_BINOMIAL_TERMS = 8  # of a fraction of a step. The next is below 1e-13


def _partial_fractions() -> list[tuple[complex, complex]]:
    """The (p, c) with R(z) − 1 = Re Σ c z / (p − z) for the approximant R and real z."""
    numerator = np.polynomial.Polynomial([1, 2 / 5, 1 / 20])
    denominator = np.polynomial.Polynomial([1, -3 / 5, 3 / 20, -1 / 60])
    poles = [p for p in map(complex, denominator.roots()) if p.imag >= 0]
    return [(p, complex(-numerator(p) / p / denominator.deriv()(p)) * (2 if p.imag > 0 else 1)) for p in poles]


_FRACTIONS = _partial_fractions()


def differentiable_response(
    be: Backend, found: Trajectory, M: Array, D: Array, K: Array, x0: Array, v0: Array, times: Array
) -> Array:
    """The checked response as a function of its arguments, of which the last three are columns."""
    xp = be.xp
    success = are_finite(be, found.x)
    M = harmless_unless(be, success, M, eye(be, M.shape[-1], M.dtype))
    D, K, x0, v0, times = (harmless_unless(be, success, N, 0.0) for N in (D, K, x0, v0, times))
    h = each(_step(be, be.detach(times), found.fastest))

    # The past is the future of the system with the opposite damping. Both are stacked, to be compiled once.
    def both(future: Array, past: Array) -> Array:
        return xp.stack([future, past], axis=-3)

    is_past = be.detach(times) < 0
    durations = both(xp.where(is_past, 0.0, times / h), xp.where(is_past, -times / h, 0.0))
    start = both(xp.concat([x0, h * v0], axis=-2), xp.concat([x0, -h * v0], axis=-2))
    change = _change_in_a_step(be, both(M, M), both(h * D, -h * D), both(K * h * h, K * h * h))
    states = _propagate(be, change, start, durations.mT)[..., : M.shape[-1], :].mT
    model = xp.where(is_past, states[..., 1, :, :], states[..., 0, :, :])

    size = xp.maximum(xp.max(xp.abs(found.x), axis=(-2, -1)), norm_inf(be, be.detach(x0)))
    distances = xp.max(xp.abs(be.detach(model) - found.x), axis=-1)
    agrees = distances <= Demand(epsilon(be, M)).promise * size[..., None]
    return with_derivative_of(be, nan_unless(be, agrees, model), found.x)


def _step(be: Backend, times: Array, fastest: Array) -> Array:
    """A power of two that resolves the fastest mode, unless that would take too many steps."""
    xp = be.xp
    horizon = norm_inf(be, times)
    resolving = xp.where(fastest > 0, 1 / (_STEPS_PER_RADIAN * fastest), math.inf)
    least = horizon * 2.0 ** (2 - _DIGITS[is_single(be, times)])
    return power_of_two(be, xp.where(horizon > 0, xp.maximum(xp.minimum(resolving, horizon), least), resolving))


@compiled
def _change_in_a_step(be: Backend, M: Array, D: Array, K: Array) -> Array:
    """R(L) − I for the state [x; v], with L its first-order matrix and a step of one."""
    xp = be.xp
    rows, columns = balancing_units(be, be.detach(xp.abs(M) + xp.abs(D) + xp.abs(K)))
    units = rows[..., None, :, None] * columns[..., None, None, :]
    M, D, K = (to_complex(be, N)[..., None, :, :] for N in (M, D, K))
    p, c = (each(be.asarray(np.array(numbers), M.dtype)) for numbers in zip(*_FRACTIONS, strict=True))

    Q = ((M * p + D) * p + K) * units
    inverse = be.inv(be.detach(Q))
    inverse = with_derivative_of_inverse(be, Q, inverse, are_finite(be, inverse)) * units.mT
    of_M, of_D, of_K = (be.matmul(inverse, xp.broadcast_to(N, Q.shape)) for N in (M, D, K))
    top = xp.concat([-of_K, p * of_M], axis=-1)
    bottom = xp.concat([-p * of_K, -p * of_D - of_K], axis=-1)
    return xp.real(xp.sum(c * xp.concat([top, bottom], axis=-2), axis=-3))


def _propagate(be: Backend, change: Array, start: Array, durations: Array) -> Array:
    """(I + change)ᵈ start for each d ≥ 0 in a row: whole steps by their binary digits, and a series for the rest."""
    xp = be.xp
    steps = xp.floor(be.detach(durations))
    fractions = durations - steps - _SETTLING_STEPS
    for _ in range(_SETTLING_STEPS):
        start = start + be.matmul(change, start)

    states = start * xp.ones_like(steps)
    power = change
    for _ in range(_DIGITS[is_single(be, change)]):
        if be.can_read(steps) and not bool(xp.any(steps > 0)):
            break
        states, power, steps = _take_digit(be, states, power, steps)

    total = states
    for k in reversed(range(_BINOMIAL_TERMS)):
        total = states + be.matmul(change, total) * ((fractions - k) / (k + 1))
    return total


@compiled
def _take_digit(be: Backend, states: Array, power: Array, steps: Array) -> tuple[Array, Array, Array]:
    """A power is kept as its difference from the identity, which would swallow the slow modes."""
    xp = be.xp
    halves = xp.floor(steps / 2)
    states = states + be.matmul(power, states * (steps - 2 * halves))
    power = power * xp.astype(xp.any(halves > 0, axis=-1, keepdims=True), power.dtype)  # a needless one could overflow
    return states, 2 * power + be.matmul(power, power), halves
