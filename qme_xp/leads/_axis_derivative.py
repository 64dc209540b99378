"""Whether T has a derivative at a real energy, and the digits of T that it takes.

The derivative of the limit from above solves W dT + V dT T = F with W = V T + B, as it does at any other energy. That
equation is singular where an outgoing mode has the root of an incoming one: at a band edge, and where two bands cross
in opposite directions. Near there, it magnifies the error of T.
"""

import contextlib
import math

import numpy as np

from qme_backends import HOST

from .._batch import MAX_CORRECTIONS, SHRINKING
from .._linalg import FULL_GAIN, dot, epsilon, relative, slicing, triangular
from .._solvent import Narrowing, equation, exact_residual
from ._cell import scaled_cell
from ._check import RESOLUTIONS
from ._layers import Coefficients
from ._modes import BREAKDOWNS


def last_digits(coefficients: Coefficients, T: np.ndarray) -> np.ndarray:
    """T after Newton's corrections with exact residuals, or NaN if it has no derivative that they can vouch for."""
    goal = 2 * epsilon(HOST, T)
    cell = scaled_cell(coefficients)
    eq = equation(HOST, cell.V, cell.B, cell.C)
    X = T * (cell.units / cell.units[:, None])
    with contextlib.suppress(*BREAKDOWNS):
        form = triangular(dot(cell.V, X) + cell.B, cell.V, X)
        # For an outgoing root λ and an incoming one μ, a pivot over that of W is 1 − λ / μ.
        separation = np.abs(1 + np.outer(form.T.diagonal() / form.S.diagonal(), form.U.diagonal())).min()
        change = math.inf
        for _ in range(MAX_CORRECTIONS if separation > RESOLUTIONS[0] else 0):
            D = form.solve(-exact_residual(HOST, eq, X, slicing(HOST, X, FULL_GAIN), Narrowing()).R)
            X = X + D
            before, change = change, relative(HOST, D, X)
            if change <= goal:
                return cell.given_transfer(X)
            if not change < SHRINKING * before:
                break
    return np.full_like(T, math.nan)
