"""The derivative of an inverse, by products alone."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from qme_backends import Array, Backend

from .control import with_derivative
from .scalars import each


def with_derivative_of_inverse(be: Backend, W: Array, g: Array, success: Array) -> Array:
    """The constant g = W⁻¹, as a function of W."""
    (g,) = with_derivative(be, (be.xp.where(each(success), g, 0.0),), partial(_tangent, be), (W,))
    return g


def _tangent(be: Backend, inputs: Any, changes: Sequence[Array], values: tuple[Array], extras: None) -> tuple[Array]:
    (dW,) = changes
    (g,) = values
    return (-be.matmul(g, be.matmul(dW, g)),)
