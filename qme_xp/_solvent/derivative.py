"""The derivative of the minimal solvent, by the implicit function theorem.

Differentiating A X² + B X + C = 0 gives W dX + A dX X = −(dA X² + dB X + dC) with W = A X + B. Its transpose
is the same equation in Wᵀ, Aᵀ and Xᵀ. No symmetry is assumed, whichever step found X.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from qme_backends import HOST, Array, Backend

from .. import _crossovers as crossovers
from .._batch import Demand, Fallback, call_back, for_each_member
from .._linalg import (
    EPS,
    by_columns,
    compiled,
    copied,
    dense,
    diagonal,
    each,
    epsilon,
    eye,
    scalars,
    times,
    to_double,
    with_derivative,
)
from .._stein import Linear, linear_tangent
from .check.correction import Arithmetic, by_series
from .check.refine import refine
from .check.schur_correction import corrector
from .check.verdict import Verdict
from .companion import ordered_qz, pencil_problem
from .options import Task
from .problem import Problem, Units, equation
from .residual import Narrowing
from .structure import Structure

_CAUTION = 64  # for the constants that an estimate of the magnification leaves out


def differentiable(
    be: Backend, task: Task, coefficients: Sequence[Array], problem: Problem, verdict: Verdict, success: Array
) -> Array:
    """The verdict's X, as a function of the coefficients. Its derivative is NaN for a member without `success`."""

    def rule(coefficients: Sequence[Array], changes: Sequence[Array | None], values: Any, extras: Any) -> tuple[Array]:
        return (_tangent(be, coefficients, changes, *values, *extras, task=task),)

    extras = (problem.units, success, verdict.error, verdict.log_ratio, problem.has_structure)
    (X,) = with_derivative(be, (verdict.X,), rule, coefficients, extras)
    return X


@compiled
def _tangent(
    be: Backend,
    coefficients: Sequence[Array],
    changes: Sequence[Array | None],
    X: Array,
    units: Units | None,
    success: Array,
    error: Array,
    log_ratio: Array,
    fits: Array | None,
    *,
    task: Task,
) -> Array:
    """dX for the `changes` dA, dB and dC, of which None is zero. It is NaN for a failed member."""
    xp = be.xp
    structure = task.structure
    A, B, C = coefficients
    dA, dB, dC = changes
    if units is not None:
        units = _harmless(be, units, success)
        A = units.coefficient(A, 1)
        B = units.coefficient(B, 0)
        C = units.coefficient(C, -1)
        X = units.solvent(X)
        dA = None if dA is None else units.coefficient(dA, 1)
        dB = None if dB is None else units.coefficient(dB, 0)
        dC = None if dC is None else units.coefficient(dC, -1)

    # An entrywise X has its last digits already. They belong to B's diagonal as the row sums give it, not as rounded.
    if task.options.precision != "entrywise":
        constants = tuple(map(be.detach, (A, B, C, X)))
        is_sensitive = _is_sensitive(be, X.shape[-1], error, log_ratio)
        if task.fallback is Fallback.HOST:
            last_digits = partial(_last_digits, HOST, Structure(structure.order), fallback=Fallback.EAGER)
            X = X + call_back(be, success & is_sensitive, last_digits, constants, xp.zeros_like(X))
        else:
            last_digits = partial(_last_digits, be, structure, fallback=task.fallback)
            X = X + be.repair(success & is_sensitive, last_digits, constants, xp.zeros_like(X))

    # A failed member is replaced by a harmless one, so that its NaN reaches only those who ask for its derivative.
    good = each(success)
    identity = eye(be, X.shape[-1], X.dtype)
    A = xp.where(good, A, 0.0)
    X = xp.where(good, X, identity / math.e)
    W = times(be, A, X) + xp.where(good, B, identity)

    dW = _total(None if dA is None else times(be, dA, X), dB)
    R = _total(None if dW is None else be.matmul(dW, X), None if dC is None else dense(be, dC))
    if R is None:
        return xp.zeros_like(X)

    left = Linear(W, A, X)
    dX = linear_tangent(be, left, _in_cheaper_form(be, structure, left), -R, success, fallback=task.fallback, fits=fits)
    return dX if units is None else units.inverse().solvent(dX)


def _is_sensitive(be: Backend, n: int, error: Array, log_ratio: Array) -> Array:
    """Whether the error that X is allowed to have could spoil its derivative.

    A narrow gap magnifies the rounding in X, and that error once more in dX. The check's bounds on the gap and on the
    error each suggest by how much. A gap that it has not bounded counts as narrow.
    """
    eps = epsilon(be, error)
    most = math.sqrt(Demand(eps).acceptable_error / (_CAUTION * eps))
    return ~(log_ratio < -1 / most) | (error > most * n**2 * eps)


def _last_digits(
    be: Backend, structure: Structure, A: Array, B: Array, C: Array, X: Array, *, fallback: Fallback
) -> Array:
    """The minimal solvent less X, or zero where corrections do not find it."""
    correct = partial(by_series, arithmetic=Arithmetic(), on=Narrowing(structure.few_columns))
    problem = Problem.unscaled(equation(be, A, B, C))
    refined, error, *_ = refine(
        be, problem, copied(X), scalars(be, X, True, be.xp.bool), correct, goal=2 * epsilon(be, X)
    )
    D = be.xp.where(each(error < math.inf), refined - X, 0.0)
    if fallback is not Fallback.EAGER or X.shape[-1] > crossovers.QZ_MAX_ORDER:
        return D
    return for_each_member(be, ~(error < math.inf), _last_digits_by_qz, (A, B, C, X), D)


def _last_digits_by_qz(A: np.ndarray, B: np.ndarray, C: np.ndarray, X: np.ndarray) -> np.ndarray:
    """The same, where the gap is too narrow for a series."""
    if not all(np.isfinite(M).all() for M in (A, B, C, X)):
        return np.zeros_like(X)
    problem = pencil_problem(A, B, C)
    form = ordered_qz(problem.scaled)
    if form is None:
        return np.zeros_like(X)
    start = problem.to_scaled(to_double(HOST, X))
    refined, error, *_ = refine(HOST, problem, start, np.True_, corrector(problem.scaled, form), goal=2 * EPS)
    return problem.to_given(refined) - X if error < math.inf else np.zeros_like(X)


def _in_cheaper_form(be: Backend, structure: Structure, left: Linear) -> Linear:
    columns = structure.few_columns
    if columns is not None:
        return Linear(left.W, by_columns(be, left.A, columns.of_A), by_columns(be, left.Q, columns.of_X))
    return left._replace(A=diagonal(be, left.A)[..., None]) if structure.A_is_diagonal else left


def _harmless(be: Backend, units: Units, success: Array) -> Units:
    return Units(
        rows=be.xp.where(success[..., None], units.rows, 1.0),
        columns=be.xp.where(success[..., None], units.columns, 1.0),
        roots=be.xp.where(success, units.roots, 1.0),
    )


def _total(first: Array | None, second: Array | None) -> Array | None:
    if first is None:
        return second
    return first if second is None else first + second
