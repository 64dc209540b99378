"""`structure_of`, and the argument `assume` that takes its result."""

import math
from typing import Any, cast, get_args

import numpy as np

from .._batch import Call, Chunk, constant_value, memory, public
from .._solvent import Assumption, AssumptionName, Options, Structure, find_structure

_NAMES = get_args(AssumptionName)


@public
def structure_of(A: Any, B: Any, C: Any) -> Structure:
    """What the coefficients have that makes a solve cheaper: zero rows and columns, diagonals, symmetry, a band.

    Pass it as `assume` to `solve` or `dsge.solve`, for other values of the same pattern. Traced code then gets the fast
    steps, and an eager solve does not look again. For a stack it is what all members share. It is hashable, so it can
    be a static argument of `jax.jit`.

    Parameters
    ----------
    A, B, C : scalar, (n,) or (..., n, n)
        The coefficients, as for `solve`. They cannot be traced. Choose typical values, in which no entry is zero by
        accident.

    Returns
    -------
    Structure
        If a later problem has a nonzero entry elsewhere, an eager call solves it anyway, and traced code gives it the
        status ``WRONG_STRUCTURE``. Derivatives in the entries that are zero stay right.

    Examples
    --------
    >>> structure_of(1, [4, 5], 1)
    Structure(n = 2, Hermitian, A = C, A diagonal, C diagonal)
    """
    call = Call.of("structure_of", {"A": A, "B": B, "C": C})
    constants = {} if call.is_eager else {name: constant_value(value) for name, value in call.values.items()}
    for name, value in constants.items():
        if value is None:
            raise TypeError(f"structure_of reads values, but {name} is traced; call it outside jit, on typical values")
    return _structure(call if call.is_eager else Call.of(call.name, constants))


def _structure(call: Call) -> Structure:
    be = call.be
    first, _, last = call.values
    with be.scope():
        memory.require_bytes(be, 2 * call.order**2 * np.dtype(call.dtype).itemsize, call.name, memory.DENSE_ADVICE)
        matrices = call.matrices(Chunk(call.batch), may_be_diagonal=(first, last))
        return find_structure(be, *map(be.detach, matrices))


def assumption(assume: Any) -> Assumption:
    if isinstance(assume, Structure):
        return assume
    if isinstance(assume, str) and assume in _NAMES:
        return cast(AssumptionName, assume)
    raise ValueError(f"assume must be one of {', '.join(map(repr, _NAMES))}, or from structure_of; got {assume!r}")


def with_known_structure(call: Call, options: Options) -> Options:
    """Check the structure that was assumed, or else note that of the constants among A, B and C in traced code."""
    n = call.order
    if isinstance(options.assume, Structure) and options.assume.order != n:
        raise ValueError(
            f"assume is the structure of a problem of order {options.assume.order}, but this has order {n}"
        )
    if options.assume != "auto" or call.is_eager:
        return options
    constants = {name: constant_value(call.values[name]) for name in list(call.values)[:3]}
    if all(value is None for value in constants.values()):
        return options
    unknown = np.broadcast_to(math.nan, (n, n))
    values = {name: unknown if value is None else value for name, value in constants.items()}
    return options._replace(constants=_structure(Call.of(call.name, values, default_order=n)))
