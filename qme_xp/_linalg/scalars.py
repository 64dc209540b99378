"""Arrays that hold one number for each member of a stack."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

from qme_backends import Array, Backend

from .arrays import full, norm, norm_inf, power_of_two
from .dtypes import real_dtype


def scalars(be: Backend, M: Array, value: float, dtype: Any = None) -> Array:
    """`value` for each member of M, real unless a dtype is given."""
    return full(be, tuple(M.shape[:-2]), value, real_dtype(be, M) if dtype is None else dtype)


def are_finite(be: Backend, first: Array, *others: Array) -> Array:
    """Whether each member is finite in all of these stacks."""
    is_finite = be.xp.all(be.xp.isfinite(first), axis=(-2, -1))
    return is_finite if len(others) == 0 else is_finite & are_finite(be, *others)


def each(values: Array) -> Array:
    """The members' scalars, shaped to broadcast against their matrices."""
    return values[..., None, None] if values.ndim else values


def larger(be: Backend, x: Array, y: Array) -> Array:
    """The larger of x and y, or NaN where x is. y may be a Python number."""
    return be.xp.where(x < y, y, x)


def smaller(be: Backend, x: Array, y: Array) -> Array:
    """The smaller of x and y, or NaN where x is. y may be a Python number."""
    return be.xp.where(x > y, y, x)


def ratio(be: Backend, top: Array, bottom: Array) -> Array:
    """top / bottom for two norms, with 0 / 0 = 0."""
    return top / be.xp.where(top == 0, 1.0, bottom)


def relative(be: Backend, D: Array, X: Array) -> Array:
    """‖D‖ / ‖X‖ in the Frobenius norm, for matrices of any size."""
    size = each(power_of_two(be, norm_inf(be, X)))  # keeps the squares in range
    return ratio(be, norm(be, D / size), norm(be, X / size))


def balancing_factor(be: Backend, first: Array, second: Array) -> Array:
    """The power of two s that brings the norms `first` · s and `second` / s together."""
    return power_of_two(be, second**0.5 / first**0.5)


def first_that_holds(be: Backend, cases: Sequence[tuple[Array, IntEnum | Array]], otherwise: IntEnum | Array) -> Array:
    """For each member, the code of the first case whose condition is true."""
    if isinstance(otherwise, IntEnum):
        first_condition, _ = cases[0]
        codes = full(be, tuple(first_condition.shape), otherwise.value, be.xp.int32)
    else:
        codes = otherwise
    for condition, code in reversed(cases):
        codes = be.xp.where(condition, code.value if isinstance(code, IntEnum) else code, codes)
    return codes


def has(codes: Array, first: IntEnum, *others: IntEnum) -> Array:
    """Whether each member's code is one of those given."""
    found = codes == first.value
    for other in others:
        found = found | (codes == other.value)
    return found


def widened(values: Array, M: Array) -> Array:
    """The members' scalars, shaped to broadcast against an array that has their shape in front."""
    return values[(..., *[None] * (M.ndim - values.ndim))] if values.ndim > 0 else values
