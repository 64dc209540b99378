"""The modes of a symmetric overdamped system, on the device, from its two solvents.

The minimal solvent X carries the n slow modes, and the inverse of the dual solvent Y the n fast ones. All of this only
proposes.
"""

import math

from qme_backends import Array, Backend

from .._linalg import compiled, each, norm_inf
from .._roots import Pairs, normalised
from .._solvent import Options, first_attempt, set_up

_OPTIONS = Options(dual=True, fallback="host")  # which has no further attempts on the device


def modes_of_solvents(be: Backend, M: Array, D: Array, K: Array) -> Pairs:
    """Real and ascending, with vectors of unit length. They may be NaN or wrong for any other system."""
    task, problem = set_up(be, _OPTIONS, M, D, K)
    verdict, _ = first_attempt(be, problem, task=task)
    assert verdict.dual is not None
    return _of_both(be, M, D, K, verdict.X, verdict.dual.X)


@compiled
def _of_both(be: Backend, M: Array, D: Array, K: Array, X: Array, Y: Array) -> Pairs:
    xp = be.xp
    slow = _of_solvent(be, M, D, X)
    Y = xp.where(each(norm_inf(be, slow.vectors) < math.inf), Y, math.nan)  # so that the two run in turn
    reciprocal = _of_solvent(be, K, D, Y)
    values = xp.concat([xp.flip(1 / reciprocal.values, axis=-1), slow.values], axis=-1)
    vectors = xp.concat([xp.flip(reciprocal.vectors, axis=-1), slow.vectors], axis=-1)
    return Pairs(values, normalised(be, vectors))


def _of_solvent(be: Backend, M: Array, D: Array, X: Array) -> Pairs:
    """The eigenpairs of X, or NaN. S = D + M X + Xᵀ M is definite, and S X is symmetric."""
    xp = be.xp
    MX = be.matmul(M, X)
    S = D + MX + MX.mT
    inverse = be.inverse_cholesky(S)
    T = be.lower_matmul(inverse, be.lower_matmul(inverse, be.matmul(S, X)).mT)
    is_finite = norm_inf(be, T) < math.inf
    values, vectors = xp.linalg.eigh(xp.where(each(is_finite), T / 2 + T.mT / 2, 0.0))
    return Pairs(xp.where(is_finite[..., None], values, math.nan), be.matmul(inverse.mT, vectors))
