"""Exact zeros for the entries of P and Q that are nothing but rounding.

Beside a unit root, such an entry would give a constant variable a variance that grows without end. Only the model's
equations tell it from a true entry in tiny units, and `Model` does not keep them.
"""

from dataclasses import replace

from qme_backends import Array, Backend

from .._batch import Demand
from .._linalg import each, epsilon, norm_inf, without
from .._solvent import Units
from ._check_unit_roots import CANCELLATION
from ._decide import Coefficients
from ._model import Model

_SHARE = 1 / 8  # of the error that P or Q may have: the most that all the zeros together may add to it


def with_exact_zeros(
    be: Backend, model: Model, given: Coefficients, shock: Array, units: Units | None, wanted: Array
) -> Model:
    """For the `wanted` draws, whose Q has columns."""
    xp = be.xp
    assert model.Q is not None
    A, B, C, shock, P, Q = map(be.detach, (*given, shock, model.P, model.Q))
    rows = 1.0 if units is None else units.rows[..., None]
    W = be.matmul(A, P) + B
    inverse = xp.abs(be.inv(rows * W))
    terms = be.matmul(xp.abs(A), xp.abs(P)) + xp.abs(B)
    eps = epsilon(be, P)

    def is_rounding(M: Array, F: Array) -> Array:
        """Where W M + F = 0, by the bound on each entry's error that LAPACK gives a linear system."""
        sizes = xp.abs(M)
        residual = xp.abs(be.matmul(xp.astype(W, M.dtype), M) + F) + eps * (be.matmul(terms, sizes) + xp.abs(F))
        error = be.matmul(inverse, rows * residual)
        harmless = _SHARE * Demand(eps).acceptable_error * norm_inf(be, M) / (M.shape[-2] * M.shape[-1])
        return each(wanted) & (sizes < CANCELLATION * error) & (sizes < each(harmless))

    return replace(model, P=without(be, model.P, is_rounding(P, C)), Q=without(be, model.Q, is_rounding(Q, shock)))
