"""The derivative of the minimal solvent, by the implicit function theorem.

Differentiating A X² + B X + C = 0 gives W dX + A dX X = −(dA X² + dB X + dC) with W = A X + B. Its transpose
is the same equation in Wᵀ, Aᵀ and Xᵀ. No symmetry is assumed, whichever step found X.
"""

import math
from collections.abc import Sequence
from functools import partial

from qme_backends import Array, Backend

from .._batch import Demand
from .._linalg import FULL_GAIN, by_columns, dense, diagonal, each, epsilon, scalars, times
from .._stein import Linear, linear_tangent
from .check.correction import by_series
from .check.refine import refine
from .problem import Problem, Units, equation
from .structure import Structure

_CAUTION = 64  # for the constants that an estimate of the magnification leaves out


def tangents(
    be: Backend,
    static: tuple[Structure, bool],
    coefficients: Sequence[Array],
    changes: Sequence[Array | None],
    X: Array,
    units: Units | None,
    success: Array,
    is_sensitive: Array,
) -> Array:
    """dX for the `changes` dA, dB and dC, of which None is zero. It is NaN for a failed member."""
    xp = be.xp
    structure, may_use_host = static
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

    constants = tuple(map(be.detach, (A, B, C, X)))
    X = X + be.repair(success & is_sensitive, partial(_last_digits, be, structure), constants, xp.zeros_like(X))

    # A failed member is replaced by a harmless one, so that its NaN reaches only those who ask for its derivative.
    good = each(success)
    identity = be.eye(X.shape[-1], X.dtype)
    A = xp.where(good, A, 0.0)
    X = xp.where(good, X, identity / math.e)
    W = times(be, A, X) + xp.where(good, B, identity)

    dW = _total(None if dA is None else times(be, dA, X), dB)
    R = _total(None if dW is None else be.matmul(dW, X), None if dC is None else dense(be, dC))
    if R is None:
        return xp.zeros_like(X)

    left = Linear(W, A, X)
    dX = linear_tangent(be, left, _thinned(be, structure, left), -R, success, may_use_host=may_use_host)
    return dX if units is None else units.inverse().solvent(dX)


def sensitivity(be: Backend, n: int, steps: Array, error: Array) -> Array:
    """Whether the error that X is allowed to have could spoil its derivative.

    A narrow gap magnifies the rounding in X, and that error once more in dX. The steps and the bound each suggest by
    how much.
    """
    eps = epsilon(be, error)
    most = math.sqrt(Demand(eps).acceptable_error / (_CAUTION * eps))
    return (steps > math.log2(most * -math.log(eps))) | (error > most * n**2 * eps)


def _last_digits(be: Backend, structure: Structure, A: Array, B: Array, C: Array, X: Array) -> Array:
    """The minimal solvent less X, or zero where corrections do not find it."""
    correct = partial(by_series, gain=FULL_GAIN, columns=structure.few_columns)
    problem = Problem.unscaled(equation(be, A, B, C))
    refined = refine(be, problem, X, scalars(be, X, True, be.xp.bool), correct, goal=2 * epsilon(be, X))
    return be.xp.where(each(refined.error < math.inf), refined.X - X, 0.0)


def _thinned(be: Backend, structure: Structure, left: Linear) -> Linear:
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
