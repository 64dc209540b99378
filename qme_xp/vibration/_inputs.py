"""The arguments of the vibration functions, checked."""

from typing import Any, NamedTuple

import numpy as np

from qme_backends import HOST, Array, Backend

from .. import _crossovers as crossovers
from .._batch import (
    Call,
    Solution,
    as_numbers,
    common_backend,
    convert,
    memory,
    require_concrete,
    require_finite,
    require_real,
)
from .._linalg import is_hermitian
from .._roots import Quadratic
from .._solve import solve_equation
from .._solvent import SOLVE_MATRICES, Options

_HOST_MATRICES = 20  # in double precision, for the modes of a symmetric system


class System(NamedTuple):
    """M, D and K as they are on the device, and in double precision on the host."""

    be: Backend
    matrices: list[Array]
    host: Quadratic
    dtype: np.dtype

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @property
    def is_symmetric(self) -> bool:
        """Up to the rounding of its own dtype."""
        return all(bool(is_hermitian(HOST, N.astype(self.dtype, copy=False))) for N in self.host.coefficients)

    def in_double(self) -> "System":
        """The same on the host."""
        return System(HOST, list(self.host.coefficients), self.host, np.dtype(float))

    def solvents(self) -> Solution:
        options = Options(dual=True, may_use_host=self.host.order <= crossovers.MODES_QZ_MAX_ORDER)
        with self.be.scope():
            solution, _ = solve_equation(self.be, options, *self.matrices)
        return solution


def read_system(M: Any, D: Any, K: Any, **others: Any) -> System:
    """The `others` have been through `as_numbers`. They have a say in the backend, and in the order."""
    given = {"M": as_numbers("M", M), "D": as_numbers("D", D), "K": as_numbers("K", K)}
    require_real({**given, **others})
    # A system given by three numbers takes its order from the initial state.
    lengths = [others[name].shape[0] for name in ("x0", "v0") if getattr(others.get(name), "ndim", 0) > 0]
    call = Call.of("vibration", given, common_backend({**given, **others}), default_order=max([1, *lengths]))
    if call.batch != ():
        raise ValueError(f"vibration takes one system at a time, but M, D and K have batch shape {call.batch}")
    be = call.be
    n = call.order
    memory.require_on_host(n, "vibration", _HOST_MATRICES)
    matrices = call.run(call.matrices, matrices=SOLVE_MATRICES, results=0)
    require_concrete(be, "vibration", *matrices, *others.values())
    call.require_readable()
    copies = [be.to_host(N) for N in matrices]
    return System(be, matrices, Quadratic(*copies), copies[0].dtype)


def read_vector(system: System, name: str, value: Any, length: int | None) -> np.ndarray:
    """A vector of that length, or of any, on the host. A number stands for all of its entries."""
    be = system.be
    with be.scope():
        vector = be.to_host(convert(be, value, system.dtype.name))
    has_wrong_length = vector.ndim == 1 and length is not None and len(vector) != length
    if vector.ndim > 1 or has_wrong_length:
        wanted = "be 1-D" if length is None else f"have shape ({length},)"
        raise ValueError(f"{name} must {wanted} or be a number; got shape {vector.shape}")
    require_finite(HOST, name, vector)
    if vector.ndim == 0:
        return np.full(1 if length is None else length, vector, float)
    return vector.astype(float)
