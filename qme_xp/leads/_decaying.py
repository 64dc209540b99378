"""A lead in which every mode decays, by eta or by absorption: T is the minimal solvent, and it gives g."""

from typing import NamedTuple

import numpy as np

from qme_backends import HOST, Array, Backend, map_arrays

from .. import _crossovers as crossovers
from .._batch import Status, for_each_member, harmless_unless, succeeded
from .._linalg import compiled, epsilon, is_worth_compressing, with_derivative_of_inverse
from .._solve import solve_equation
from .._solvent import Options, equation, ordered_qz
from ._cell import require_room_for_modes, scaled_cell
from ._check import judge_decaying, judge_green
from ._layers import Coefficients, Layers, Sweep


class _Green(NamedTuple):
    g: Array
    status: Array


def by_solvent(be: Backend, layers: Layers, energies: Array, *, may_use_host: bool = True) -> Sweep:
    coefficients = layers.at(be, energies)
    # Within a few steps only the propagating modes are left, and a small eta needs many more.
    options = Options(expects_low_rank=is_worth_compressing(tuple(coefficients.B.shape)))
    solution, _ = solve_equation(be, options, *coefficients)

    # A failed energy is replaced by a harmless one, so that its NaN reaches no masked derivative.
    V = harmless_unless(be, solution.success, coefficients.V, 0.0)
    T = harmless_unless(be, solution.success, solution.X, 0.0)
    sigma = be.matmul(V, T)
    W = -coefficients.B - sigma

    constants = map_arrays(be.detach, (coefficients, T))
    green = by_inverse(be, be.detach(W), solution.status, *constants)
    if may_use_host and W.shape[-1] <= crossovers.QZ_MAX_ORDER:
        is_doubtful = solution.success & ~succeeded(green.status)
        if bool(be.xp.any(is_doubtful)):
            require_room_for_modes(W.shape[-1])
            green = for_each_member(be, is_doubtful, _by_modes, constants, green)
    g = with_derivative_of_inverse(be, W, green.g, succeeded(green.status))
    return Sweep(T, g, sigma, channels=be.xp.zeros_like(green.status), status=green.status)


@compiled
def by_inverse(be: Backend, W: Array, status_of_T: Array, coefficients: Coefficients, T: Array) -> _Green:
    g = be.inv(W)
    return _Green(g, be.xp.where(succeeded(status_of_T), judge_green(be, *coefficients, T, g), status_of_T))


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
