"""The drift of a chain: its mean up rate less its mean down rate, in each closed class of its phases."""

import math
from typing import NamedTuple

from qme_backends import Array, Backend

from .._batch import succeeded
from .._linalg import epsilon, off_diagonal, scalars
from ._chain import Chain, totals
from ._check import balance_residual, judge_balance
from ._classes import Classes, balance, closed_classes

_NOISE = 8  # a drift below this many roundings of the rates that it is the difference of has no sign


class Drift(NamedTuple):
    value: Array  # of the closed class that rises fastest
    is_stable: Array  # every class falls, beyond rounding
    is_recurrent: Array  # none rises, beyond rounding
    is_still: Array  # some class never changes its level
    condition: Array  # of the drift: the mean rate of moving over its modulus, in the class where that is largest
    phases: Array  # the stationary row vector, if there is one closed class
    rising: Array  # the sum of the stationary row vectors of the classes that rise beyond rounding
    mixing: Array  # as in `Balance`; infinite if it was not sought
    status: Array


def find_drift(be: Backend, chain: Chain, *, may_be_quick: bool) -> Drift:
    """One LU is tried first if it `may_be_quick`, which takes reading its verdict."""
    moves = off_diagonal(be, chain.down + chain.moves + chain.up)
    mixing = scalars(be, moves, math.inf)
    if may_be_quick:
        vector, mixing = balance(be, moves)
        residual = balance_residual(be, moves, vector)
        error = (residual + epsilon(be, moves)) * mixing
        one_class = Classes(marks=be.xp.ones_like(vector[..., :1], dtype=be.xp.bool), vectors=vector)
        drift = _drift_of(be, chain, one_class, mixing, judge_balance(be, residual, error))
        has_its_sign = _NOISE * error * drift.condition < 1
        if bool(be.xp.all(succeeded(drift.status) & has_its_sign)):
            return drift

    classes = closed_classes(be, moves)
    residual = balance_residual(be, moves, classes.summed(be))
    return _drift_of(be, chain, classes, mixing, judge_balance(be, residual, residual))


def _drift_of(be: Backend, chain: Chain, classes: Classes, mixing: Array, status: Array) -> Drift:
    xp = be.xp
    rise = be.matmul(classes.vectors, totals(be, chain.up))
    fall = be.matmul(classes.vectors, totals(be, chain.down))
    noise = _NOISE * epsilon(be, rise) * (rise + fall)

    def in_some_class(flags: Array) -> Array:
        return xp.any(classes.marks & flags, axis=(-2, -1))

    def largest(values: Array) -> Array:
        return xp.max(xp.where(classes.marks, values, -math.inf), axis=(-2, -1))

    return Drift(
        value=largest(rise - fall),
        is_stable=~in_some_class(rise - fall >= -noise),
        is_recurrent=~in_some_class(rise - fall > noise),
        is_still=in_some_class(rise + fall == 0),
        condition=be.detach(largest((rise + fall) / xp.abs(rise - fall))),
        phases=classes.summed(be),
        rising=classes._replace(marks=classes.marks & (rise - fall > noise)).summed(be),
        mixing=mixing,
        status=status,
    )
