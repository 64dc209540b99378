"""Spectral radii from products alone, so that they are the same on every backend."""

import math

from qme_backends import Array, Backend

from ._equation import Equation, linear_factor
from ._matrix import each, scalars, times_right


def radius_bound(be: Backend, M: Array, squarings: int) -> Array:
    """‖Mᵖ‖^(1/p) with p = 2^squarings: an upper bound on ρ(M) that tends to it (Gelfand)."""
    xp = be.xp

    def square(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        number, M, size, log_bound = state
        M = M / each(xp.where(size > 0, size, 1.0))
        M = be.matmul(M, M)
        size = be.norm_inf(M)
        return number + 1, M, size, log_bound + xp.log(size) * 0.5 ** (number + 1)

    size = be.norm_inf(M)
    end = be.while_loop(lambda state: state[0] < squarings, square, (0, M, size, scalars(be, M, 0.0)))
    return size * xp.exp(end[3])


def radii(be: Backend, eq: Equation, X: Array, squarings: int) -> tuple[Array, Array]:
    """For a solvent X, a bound above the moduli of its own roots, and one below those of the other n."""
    inner = radius_bound(be, X, squarings)
    outer = 1 / radius_bound(be, times_right(be, be.inv(linear_factor(be, eq, X)), eq.A), squarings)
    # A X + B is singular when one of the other roots is zero.
    return inner, be.xp.where(be.xp.isnan(outer) & (inner < math.inf), 0.0, outer)
