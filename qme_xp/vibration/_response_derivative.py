"""The derivatives of a free response, on the device, for any system.

They are those of a model that is made of products and one inverse: steps of the Padé approximant of degrees (2, 3) to
the exponential, which is Radau's method of order five. It needs no modes, so a multiple root does no harm. It is
L-stable and solves with M s² + D s + K, so M may be singular.

The derivative is not checked itself. It is NaN at a time at which the model does not reproduce the checked response.
A motion may leave out modes that a change of its start would excite, so the derivative in the start is NaN unless the
model also reproduces the response to a random one. A change of a mass acts through its acceleration, so the derivative
in a column of M is NaN where cancellation takes that acceleration's digits, as it does for a very small mass.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qme_backends import Array, Backend, map_arrays

from .._batch import Demand, harmless_unless, nan_unless, with_derivative_of
from .._linalg import (
    are_finite,
    compiled,
    each,
    epsilon,
    exact_product,
    eye,
    is_differentiated,
    noise,
    norm_inf,
    power_of_two,
    to_complex,
    with_derivative_of_inverse,
)
from .._solvent import balancing_units
from ._free_motion import Trajectory

_STEPS_PER_RADIAN = 64  # of the fastest mode, at which the approximant is off by 1e-13 in each radian
_DIGITS = 40  # binary ones of the number of steps
_SETTLING_STEPS = 4  # after which the constraints hold, as no Jordan chain at infinity of a structure is longer
_BINOMIAL_TERMS = 8  # for the last fraction of a step, and for undoing those. The next is below 1e-13
_KEPT_DIGITS = 1 / 3  # the share of its digits that an acceleration must keep


def _partial_fractions() -> list[tuple[complex, complex]]:
    """The (p, c) with R(z) − 1 = Re Σ c z / (p − z) for the approximant R and real z."""
    numerator = np.polynomial.Polynomial([1, 2 / 5, 1 / 20])
    denominator = np.polynomial.Polynomial([1, -3 / 5, 3 / 20, -1 / 60])
    poles = [p for p in map(complex, denominator.roots()) if p.imag >= 0]
    return [(p, complex(-numerator(p) / p / denominator.deriv()(p)) * (2 if p.imag > 0 else 1)) for p in poles]


_FRACTIONS = _partial_fractions()


class _Model(NamedTuple):
    """The state is [y; h y′], with x = basis y. The future and the past are stacked, to be compiled once."""

    change: Array  # of the state in one step
    basis: Array
    inverse_basis: Array
    h: Array  # the step

    def states(self, be: Backend, x0: Array, v0: Array, times: Array) -> Array:
        """A column for each time, in the future and in the past. Only the time's own side has moved."""
        xp = be.xp
        y0 = be.matmul(self.inverse_basis, x0)
        slope = be.matmul(self.inverse_basis, v0) * self.h
        start = _both(be, xp.concat([y0, slope], axis=-2), xp.concat([y0, -slope], axis=-2))
        is_past = be.detach(times) < 0
        steps = times / self.h
        durations = _both(be, xp.where(is_past, 0.0, steps), xp.where(is_past, -steps, 0.0))
        return _propagate(be, self.change, start, durations.mT)

    def displacements(self, be: Backend, states: Array, times: Array) -> Array:
        n = self.basis.shape[-1]
        return be.matmul(_on_own_side(be, states[..., :n, :], times), self.basis.mT)

    def has_lost_acceleration(self, be: Backend, states: Array, times: Array) -> Array:
        """For each time and mass. At an inflection, the velocity over the time stands for the acceleration's size."""
        xp = be.xp
        n = self.basis.shape[-1]
        eps = epsilon(be, states)
        forces = self.change[..., n:, :]
        velocities = be.matmul(_on_own_side(be, states[..., n:, :], times), self.basis.mT)
        accelerations = be.matmul(_on_own_side(be, be.matmul(forces, states), times), self.basis.mT)
        terms = _on_own_side(be, be.matmul(xp.abs(forces), xp.abs(states)), times)
        rounding = eps * be.matmul(terms, xp.abs(self.basis).mT)

        steps = xp.abs(times) / self.h
        size = xp.max(xp.abs(accelerations) * steps + xp.abs(velocities), axis=-1, keepdims=True)
        return rounding * steps > eps**_KEPT_DIGITS * size


def differentiable_response(
    be: Backend, found: Trajectory, inputs: Sequence[Array], checked: Callable[[Array, Array], Trajectory]
) -> Array:
    """The response as a function of its inputs: M, D and K, and the columns x0, v0 and t.

    `checked` gives the response of the same system to another x0 and v0.
    """
    xp = be.xp
    success = are_finite(be, found.x)
    M, *others = inputs
    M = harmless_unless(be, success, M, eye(be, M.shape[-1], M.dtype))
    D, K, x0, v0, times = (harmless_unless(be, success, N, 0.0) for N in others)
    model = _model_of(be, M, D, K, each(_step(be, be.detach(times), found.fastest)))
    fixed_model = map_arrays(be.detach, model)
    fixed_times = be.detach(times)

    def agreement(x: Array, expected: Trajectory) -> Array:
        allowed = Demand(epsilon(be, x)).promise * expected.size[..., None]
        return xp.max(xp.abs(be.detach(x) - expected.x), axis=-1) <= allowed

    def guarded(start: Array, *probe: Array) -> Array:
        if not is_differentiated(be, start):
            return start
        x = fixed_model.displacements(be, fixed_model.states(be, *probe, fixed_times), times)
        is_right = xp.all(agreement(x, checked(*probe)), axis=-1)
        return with_derivative_of(be, nan_unless(be, is_right, start), be.detach(start))

    random = xp.broadcast_to(noise(be, x0, 1), x0.shape)
    states = model.states(be, guarded(x0, random, 0 * random), guarded(v0, 0 * random, random), times)
    x = model.displacements(be, states, times)
    is_right = agreement(x, found)
    if is_differentiated(be, M):
        x = x + _without_derivative_in(be, M, fixed_model.has_lost_acceleration(be, be.detach(states), fixed_times))
    return with_derivative_of(be, nan_unless(be, is_right, x), found.x)


def _without_derivative_in(be: Backend, M: Array, is_lost: Array) -> Array:
    """A zero for each time, whose derivative is NaN in the columns of M that are lost then, if they have any mass."""
    xp = be.xp
    is_lost = is_lost & xp.any(be.detach(M) != 0, axis=-2, keepdims=True)
    columns = xp.where(is_lost, be.matmul(noise(be, M, 1).mT, M), 0.0)
    spoiled = with_derivative_of(be, nan_unless(be, ~is_lost, columns), xp.zeros_like(be.detach(columns)))
    return xp.sum(spoiled, axis=-1, keepdims=True)


def _both(be: Backend, future: Array, past: Array) -> Array:
    return be.xp.stack([future, past], axis=-3)


def _on_own_side(be: Backend, columns: Array, times: Array) -> Array:
    """A row for each time, from its column in the future or in the past."""
    return be.xp.where(be.detach(times) < 0, columns[..., 1, :, :].mT, columns[..., 0, :, :].mT)


@compiled
def _model_of(be: Backend, M: Array, D: Array, K: Array, h: Array) -> _Model:
    """In the eigenvectors of K, where the rounding of the stiffest springs does not reach the slowest modes."""
    xp = be.xp
    D = D * h
    K = K * h * h
    rows, columns = balancing_units(be, be.detach(xp.abs(M) + xp.abs(D) + xp.abs(K)))
    units = power_of_two(be, rows**0.5 * columns**0.5)[..., None]
    M, D, K = (units * N * units.mT for N in (M, D, K))
    _, V = xp.linalg.eigh(be.detach(K + K.mT))

    # A turn would fill in the zeros on which a constraint rests.
    has_constraints = xp.any((xp.linalg.diagonal(M) == 0) & (xp.linalg.diagonal(K) == 0), axis=-1)
    V = xp.where(each(has_constraints), eye(be, V.shape[-1], V.dtype), V)

    def turned(N: Array) -> Array:
        exact = exact_product(be, xp.zeros_like(V), [(be.detach(N), V)])
        return be.matmul(V.mT, with_derivative_of(be, be.matmul(N, V), exact))

    M, D, K = map(turned, (M, D, K))
    # The past is the future of the system with the opposite damping.
    change = _change_in_a_step(be, _both(be, M, M), _both(be, D, -D), _both(be, K, K))
    return _Model(change, basis=units * V, inverse_basis=V.mT / units.mT, h=h)


def _step(be: Backend, times: Array, fastest: Array) -> Array:
    """A power of two that resolves the fastest mode, unless that would take too many steps."""
    xp = be.xp
    horizon = norm_inf(be, times)
    resolving = xp.where(fastest > 0, 1 / (_STEPS_PER_RADIAN * fastest), math.inf)
    least = horizon * 2.0 ** (2 - _DIGITS)
    return power_of_two(be, xp.where(horizon > 0, xp.maximum(xp.minimum(resolving, horizon), least), resolving))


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

    states = start * xp.ones_like(steps)
    power = change
    for _ in range(_DIGITS):
        if be.can_read(steps) and not bool(xp.any(steps > 0)):
            break
        states, power, steps = _take_digit(be, states, power, steps)

    for _ in range(_SETTLING_STEPS):
        states = states + be.matmul(change, states)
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
