"""What a failed member of a batch holds, and what its derivative is.

Its results are NaN. A loss that uses them has a NaN gradient, and a loss that masks them has a clean one. For that, a
field puts `harmless_unless` on whatever goes into its arithmetic, and `nan_unless` on whatever comes out. A plain
`where` will not do for either: it gives the failed member a gradient of zero.

In both, the shape of `success` is the front of that of M.
"""

import math
from collections.abc import Sequence
from functools import partial

from qme_backends import Array, Backend

from .._linalg import is_complex, widened, with_derivative


def nan_like(be: Backend, M: Array) -> complex:
    """NaN in every part that the entries of M have."""
    return complex(math.nan, math.nan) if is_complex(be, M) else math.nan


def nan_unless(be: Backend, success: Array, M: Array) -> Array:
    """M, with NaN for each failed member, and for every derivative of it that is asked for."""

    def values(inputs: Sequence[Array], success: Array) -> tuple[tuple[Array], Array]:
        (M,) = inputs
        return (be.xp.where(widened(success, M), M, nan_like(be, M)),), success

    def rule(inputs: Sequence[Array], changes: Sequence[Array], values: tuple[Array], success: Array) -> tuple[Array]:
        (change,) = changes

        def spoil(b: Array) -> Array:
            return be.xp.where(widened(success, b) | (b == 0), b, nan_like(be, b))

        # A linear solve is the one operation whose transpose may look at what it is given.
        return (be.linear_solve(partial(_identity), change, spoil, spoil),)

    (result,), _ = be.with_derivative(values, rule, (M,), success)
    return result


def harmless_unless(be: Backend, success: Array, M: Array, substitute: Array | float) -> Array:
    """M, with the constant `substitute` for each failed member. Derivatives pass as if nothing had been replaced."""

    def values(inputs: Sequence[Array], fixed: tuple[Array, Array | float]) -> tuple[tuple[Array], None]:
        (M,) = inputs
        success, substitute = fixed
        return (be.xp.where(widened(success, M), M, substitute),), None

    def rule(inputs: Sequence[Array], changes: Sequence[Array], values: tuple[Array], extras: None) -> tuple[Array]:
        (change,) = changes
        return (_identity(change),)

    (result,), _ = be.with_derivative(values, rule, (M,), (success, substitute))
    return result


def with_derivative_of(be: Backend, model: Array, value: Array) -> Array:
    """The constant `value`, with the derivatives of `model`. Where none is taken, a compiler drops `model`."""

    def rule(inputs: Sequence[Array], changes: Sequence[Array], values: tuple[Array], extras: None) -> tuple[Array]:
        (change,) = changes
        return (_identity(change),)

    (result,) = with_derivative(be, (value,), rule, (model,))
    return result


def _identity(M: Array) -> Array:
    return 1 * M
