"""Decide whether an iterate is the minimal solvent, and name the failure if it is not."""

import math
from typing import NamedTuple

from qme_backends import Array, Backend

from ._correction import correction
from ._equation import Problem, Residual, linear_factor, measure, residual
from ._matrix import epsilon, probes, ratio, scalars
from ._methods import Estimate
from ._scaling import spread
from ._solution import Status

ROUNDING = 32  # an NRes below this many eps is as small as it gets
TOLERABLE = 1000  # and a method that may not repair its result passes below this many
_TRUSTED = 2**17  # an estimated error above this many eps, or above √eps, is worth a refinement
_WILD = 2.0**16  # and so are unknowns whose units differ by this much


class Verdict(NamedTuple):
    """An iterate in scaled units, its status and its NRes."""

    X: Array
    status: Array
    residual: Residual


def first_that_holds(be: Backend, cases: list[tuple[Array, Status | Array]], otherwise: Status | Array) -> Array:
    """For each member, the status of the first case whose condition is true."""
    status = be.xp.zeros_like(cases[0][0], dtype=be.xp.int32) + _code(otherwise)
    for condition, outcome in reversed(cases):
        status = be.xp.where(condition, _code(outcome), status)
    return status


def _code(status: Status | Array) -> Array:
    return int(status) if isinstance(status, Status) else status


def has(status: Array, code: Status) -> Array:
    return status == int(code)


def quick_check(be: Backend, problem: Problem, estimate: Estimate, steps: Array) -> tuple[Array, Residual]:
    """Whether the limit of `steps` converged doublings is beyond doubt, at the cost of its residual; and that.

    The doublings have shown the gap. But NRes is small for any X that is huge, or in a problem so ill conditioned
    that X has no correct digit. So the error is estimated too, as W⁻¹ R over the gap, which is about 8 / 2^steps.
    That supposes all of R to lie along the slowest mode; a method that can measure the error gets to overrule it.
    """
    X, eps = estimate.X, epsilon(be, estimate.X)
    R = residual(be, problem.scaled, X)
    sizes = measure(be, problem, X, R)
    if estimate.solve is None:
        return scalars(be, X, False, be.xp.bool), sizes
    defect = ratio(be, be.norm(estimate.solve(be.matmul(R, probes(be, R)))), be.norm(X))
    growth, limit = 2.0 ** be.xp.astype(steps - 3, defect.dtype), min(math.sqrt(eps), _TRUSTED * eps)
    accurate = (defect + eps) * growth < limit
    if estimate.error is not None and (be.fixed_shapes or be.any(~accurate)):
        accurate = accurate | (ratio(be, estimate.error(R), be.norm(X)) + eps * growth < limit)
    sound = sizes.below(ROUNDING * eps) & accurate
    if problem.units is not None:
        # Equilibration undoes very different units of the unknowns only in part, above all along a narrow band.
        sound = sound & (spread(be, problem.units.columns) < _WILD)
    return sound, sizes


def full_check(be: Backend, problem: Problem, X: Array, accuracy: float) -> Array:
    """The status of an X whose residual is small, by a test that takes nothing from the method.

    Its error is measured by a Newton correction, and must be below `accuracy`.
    """
    eq = problem.scaled
    D, minimal, log_ratio = correction(be, eq.A, linear_factor(be, eq, X), X, residual(be, eq, X))
    accurate = be.norm(D) <= accuracy * be.norm(X)
    cases = [(accurate, Status.CONVERGED), (minimal, Status.INACCURATE)]
    return first_that_holds(be, cases, why_not_minimal(be, log_ratio))


def why_not_minimal(be: Backend, log_ratio: Array) -> Array:
    """The status of a solvent whose gap could not be shown. Rounding splits a double root by about √eps."""
    tie = be.xp.abs(log_ratio) < 30 * math.sqrt(epsilon(be, log_ratio))
    return first_that_holds(be, [(tie, Status.CRITICAL)], Status.NOT_MINIMAL)
