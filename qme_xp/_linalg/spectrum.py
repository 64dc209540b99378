"""Eigenvalues of a stack in which some members may not be finite. Those get NaN."""

import math

from qme_backends import Array, Backend

from .arrays import norm_inf
from .scalars import each


def eigenvalues(be: Backend, M: Array) -> Array:
    is_finite = norm_inf(be, M) < math.inf
    values = be.eigvals(be.xp.where(each(is_finite), M, 0.0))
    return be.xp.where(is_finite[..., None], values, math.nan)


def spectral_radius(be: Backend, M: Array) -> Array:
    return be.xp.max(be.xp.abs(eigenvalues(be, M)), axis=-1)
