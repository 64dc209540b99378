"""`structure_of`, and the argument `assume` that takes its result."""

import math
from collections.abc import Mapping
from typing import Any, cast, get_args

import numpy as np

from qme_backends import HOST, Array, Backend, backend_of

from .._batch import Footprint, Piece, as_numbers, checked, prepare
from .._solvent import Assumption, AssumptionName, Options, Structure, find_structure

_NAMES = get_args(AssumptionName)
_FOOTPRINT = Footprint(usual=2, resting=0, worst=2, results=0)


def structure_of(A: Any, B: Any, C: Any) -> Structure:
    """What the coefficients have that makes a solve cheaper: zero rows and columns, diagonals, symmetry, a band.

    Pass it as `assume` to `solve` or `dsge.solve`, for other values of the same pattern. Traced code then gets the fast
    steps, and an eager solve does not look again. For a stack it is what all members share. It is hashable, so it can
    be a static argument of `jax.jit`.

    Examples
    --------
    >>> structure_of(1, [4, 5], 1)
    Structure(n = 2, Hermitian, A = C, A diagonal, C diagonal)
    """
    given = {name: as_numbers(name, value) for name, value in {"A": A, "B": B, "C": C}.items()}
    for name, value in given.items():
        if not backend_of(value).is_constant(value):
            raise TypeError(f"structure_of reads values, but {name} is traced; call it outside jit, on typical values")
    operands = prepare(checked(_on_host(given) if _is_tracing(given) else given), _FOOTPRINT)
    be = operands.be
    with be.scope():
        arrays = (be.detach(operands.stacked(i, keep_column=name != "B")) for i, name in enumerate(given))
        return find_structure(be, *arrays)


def assumption(assume: Any) -> Assumption:
    if isinstance(assume, Structure):
        return assume
    if isinstance(assume, str) and assume in _NAMES:
        return cast(AssumptionName, assume)
    raise ValueError(f"assume must be one of {', '.join(map(repr, _NAMES))}, or from structure_of; got {assume!r}")


def with_known_structure(be: Backend, options: Options, given: Mapping[str, Any], B: Array) -> Options:
    """Check the structure that was assumed, or else note that of the constants among A, B and C in traced code."""
    n = B.shape[-1]
    if isinstance(options.assume, Structure) and options.assume.order != n:
        raise ValueError(
            f"assume is the structure of a problem of order {options.assume.order}, but this has order {n}"
        )
    if options.assume != "auto" or be.can_read(B):
        return options

    coefficients = {name: as_numbers(name, given[name]) for name in list(given)[:3]}
    constants = {name: value for name, value in coefficients.items() if backend_of(value).is_constant(value)}
    if len(constants) == 0:
        return options
    unknown = np.broadcast_to(math.nan, (n, n))
    stacks = checked(dict.fromkeys(coefficients, unknown) | _on_host(constants), default_order=n)
    with HOST.scope():
        operands = stacks.operands(Piece(stacks.batch))
        arrays = (operands.stacked(i, keep_column=i != 1) for i in range(len(coefficients)))
        return options._replace(constants=find_structure(HOST, *arrays))


def _is_tracing(values: Mapping[str, Any]) -> bool:
    return not all(backend_of(value).can_read(value) for value in values.values())


def _on_host(values: Mapping[str, Any]) -> dict[str, Any]:
    adapters = {name: backend_of(value) for name, value in values.items()}
    return {name: value if adapters[name] is HOST else adapters[name].to_host(value) for name, value in values.items()}
