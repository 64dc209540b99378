"""The argument `shock`, which may have batch axes that the model lacks."""

import math
from typing import Any, NamedTuple

import numpy as np

from qme_backends import Array

from .._batch import Call, Chunk, Usage, broadcast, common_dtype
from .._linalg import complex_of, eye

_SQUARES = 4  # n × n matrices that each Q takes to find and check
_COLUMNS = 8  # and matrices of its own shape


class Shock(NamedTuple):
    call: Call  # of the shock alone. Its dtype has the model's precision, and is complex if either is
    own_axes: int  # in front of the model's batch
    working_matrices: float  # in the model's n × n matrices, for each draw
    result_matrices: float

    def columns(self, chunk: Chunk) -> Array:
        be = self.call.be
        (columns,) = self.call.converted(chunk).values()
        if columns.ndim == 0:
            return columns * eye(be, self.call.order, columns.dtype)
        return columns[:, None] if columns.ndim == 1 else columns

    def shaped(self, Q: Array) -> Array:
        """A vector of shocks has a vector for its impact."""
        return Q[..., 0] if np.ndim(self.call.values["shock"]) == 1 else Q

    def with_own_axes_last(self, Q: Array) -> Array:
        """Chunks are gathered along the first axes, which have to be those of the draws."""
        return self._rolled(Q, self.own_axes)

    def with_own_axes_first(self, Q: Array) -> Array:
        return self._rolled(Q, -self.own_axes)

    def _rolled(self, Q: Array, shift: int) -> Array:
        if shift == 0:
            return Q
        axes = tuple(range(Q.ndim))
        return self.call.be.xp.permute_dims(Q, axes[shift:] + axes[:shift])


def read_shock(model: Call, shock: Any) -> Shock:
    be = model.be
    n = model.order
    shape = tuple(np.shape(shock))
    if len(shape) == 0:
        rows, count = n, n
    elif len(shape) == 1:
        rows, count = shape[0], 1
    else:
        rows, count = shape[-2:]
    if rows != n:
        raise ValueError(f"shock must have a row for each of the {n} equations; got shape {shape}")

    dtype = np.dtype(model.dtype)
    if common_dtype(be, {"shock": shock}).startswith("complex"):
        dtype = complex_of(dtype)
    is_eager = model.is_eager and be.can_read(shock)
    call = Call(model.name, be, {"shock": shock}, n, shape[:-2], dtype.name, is_eager, usage=Usage(linked=0))
    whole = broadcast(model.batch, call.batch)
    own_axes = len(whole) - len(model.batch)
    if not is_eager:  # sizes may be symbolic, and no memory is reckoned
        return Shock(call, own_axes, working_matrices=0, result_matrices=0)
    copies = math.prod(whole) / math.prod(model.batch) * dtype.itemsize / np.dtype(model.dtype).itemsize
    return Shock(call, own_axes, copies * (_SQUARES + _COLUMNS * count / n), copies * count / n)
