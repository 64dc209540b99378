"""Arrays that hold one number for each member of a stack."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

from qme_backends import Array, Backend

from .dtypes import real_dtype


def scalars(be: Backend, M: Array, value: float, dtype: Any = None) -> Array:
    """`value` for each member of M, real unless a dtype is given."""
    return be.full(tuple(M.shape[:-2]), value, real_dtype(be, M) if dtype is None else dtype)


def each(values: Array) -> Array:
    """The members' scalars, shaped to broadcast against their matrices."""
    return values[..., None, None] if values.ndim else values


def unboxed(values: Array) -> Array:
    """The same scalars; for one NumPy problem a number, which is quicker and prints better than a 0-d array."""
    return values if values.ndim else values[()]


def larger(be: Backend, x: Array, y: Array) -> Array:
    """The larger of x and y, or NaN where x is. y may be a Python number."""
    return be.select(x < y, y, x)


def smaller(be: Backend, x: Array, y: Array) -> Array:
    """The smaller of x and y, or NaN where x is. y may be a Python number."""
    return be.select(x > y, y, x)


def ratio(be: Backend, top: Array, bottom: Array) -> Array:
    """top / bottom for two norms, with 0 / 0 = 0."""
    return top / be.select(top == 0, 1.0, bottom)


def relative(be: Backend, D: Array, X: Array) -> Array:
    """‖D‖ / ‖X‖ in the Frobenius norm, for matrices of any size."""
    size = each(be.power_of_two(be.norm_inf(X)))  # keeps the squares in range
    return ratio(be, be.norm(D / size), be.norm(X / size))


def levelling_factor(be: Backend, first: Array, second: Array) -> Array:
    """The power of two s that brings the norms `first` · s and `second` / s together."""
    return be.power_of_two(second**0.5 / first**0.5)


def goes_on(be: Backend, active: Array, has_steps_left: Array | bool) -> Array | bool:
    """The condition of a loop that serves its `active` members for a limited number of steps."""
    if isinstance(has_steps_left, bool):  # the host is counting, which spares the device an operation
        return has_steps_left and be.any(active)
    return be.any(active) & has_steps_left


def first_that_holds(be: Backend, cases: Sequence[tuple[Array, IntEnum | Array]], otherwise: IntEnum | Array) -> Array:
    """For each member, the code of the first case whose condition is true."""
    if isinstance(otherwise, IntEnum):
        first_condition, _ = cases[0]
        codes = be.full(tuple(first_condition.shape), otherwise.value, be.xp.int32)
    else:
        codes = otherwise
    for condition, code in reversed(cases):
        codes = be.select(condition, code.value if isinstance(code, IntEnum) else code, codes)
    return codes


def has(codes: Array, first: IntEnum, *others: IntEnum) -> Array:
    """Whether each member's code is one of those given."""
    found = codes == first.value
    for other in others:
        found = found | (codes == other.value)
    return found
