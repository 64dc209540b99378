"""A lead in which every mode decays, by eta or by absorption: T is the minimal solvent, and it gives g."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qme_backends import HOST, Array, Backend

from .._batch import Status, for_each_member, harmless_unless, succeeded
from .._linalg import each, epsilon, is_worth_watching
from .._solve import solve_equation
from .._solvent import Options, equation, ordered_qz
from .._stein import QZ_MAX_ORDER
from ._cell import require_room_for_modes, scaled_cell
from ._check import judge_decaying, judge_green
from ._layers import Coefficients, Layers, Sweep


class _Green(NamedTuple):
    g: Array
    status: Array


class _Solved(NamedTuple):
    coefficients: Coefficients
    T: Array
    status: Array


def by_solvent(be: Backend, layers: Layers, energies: Array) -> Sweep:
    coefficients = layers.at(be, energies)
    # Within a few steps only the propagating modes are left, and a small eta needs many more.
    options = Options(expects_collapse=is_worth_watching(tuple(coefficients.B.shape)))
    solution = solve_equation(be, options, *coefficients).solution
    # A failed energy is replaced by a harmless one, so that its NaN reaches no masked derivative.
    V = harmless_unless(be, solution.success, coefficients.V, 0.0)
    T = harmless_unless(be, solution.success, solution.X, 0.0)
    sigma = be.matmul(V, T)
    solved = _Solved(Coefficients(*map(be.detach, coefficients)), be.detach(T), solution.status)
    g, status = _green(be, -coefficients.B - sigma, solved)
    return Sweep(T, g, sigma, channels=be.xp.zeros_like(status), status=status)


def _green(be: Backend, W: Array, solved: _Solved) -> _Green:
    """W⁻¹, checked. It is zero where it has failed."""

    def values(inputs: Sequence[Array], solved: _Solved) -> tuple[tuple[Array], Array]:
        (W,) = inputs
        green = be.run(_by_inverse, None, W, solved)
        if be.can_read(W, solved.T) and W.shape[-1] <= QZ_MAX_ORDER:
            is_doubtful = succeeded(solved.status) & ~succeeded(green.status)
            if bool(be.any(is_doubtful)):
                require_room_for_modes(W.shape[-1])
                green = for_each_member(be, is_doubtful, _by_modes, (solved.coefficients, solved.T), green)
        return (be.xp.where(each(succeeded(green.status)), green.g, 0.0),), green.status

    def rule(inputs: Sequence[Array], changes: Sequence[Array], values: tuple[Array], status: Array) -> tuple[Array]:
        (dW,) = changes
        (g,) = values
        return (-be.matmul(g, be.matmul(dW, g)),)

    (g,), status = be.with_derivative(values, rule, (W,), solved)
    return _Green(g, status)


def _by_inverse(be: Backend, static: None, W: Array, solved: _Solved) -> _Green:
    g = be.inv(W)
    status = judge_green(be, *solved.coefficients, solved.T, g)
    return _Green(g, be.select(succeeded(solved.status), status, solved.status))


def _by_modes(coefficients: Coefficients, T: np.ndarray) -> _Green:
    """Near a pole, where T is too large to give g."""
    cell = scaled_cell(coefficients)
    failure = _Green(np.zeros_like(T), np.int32(Status.INACCURATE))
    form = ordered_qz(equation(HOST, cell.V, cell.B, cell.C))
    if form is None:
        return failure
    try:
        surface = judge_decaying(cell, form.Z[:, : len(T)], T.astype(complex), epsilon(HOST, T))
    except (np.linalg.LinAlgError, ValueError):  # LAPACK has met a singular matrix, or SciPy one that is not finite
        return failure
    return _Green(surface.g, surface.status)
