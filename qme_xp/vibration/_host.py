"""The members of a batch that go to the host, one system at a time, and their failures."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qme_backends import HOST, Array, map_arrays

from .. import _crossovers as crossovers
from .._batch import Call, Solution, SolveError, call_back, for_each_member, members
from .._linalg import is_hermitian
from .._roots import Quadratic
from .._solve import solve_equation
from .._solvent import Options

T = TypeVar("T")


class System(NamedTuple):
    """M, D and K on the host: as they were given, and in double precision."""

    matrices: Sequence[np.ndarray]
    in_double: Quadratic

    @classmethod
    def of(cls, *matrices: np.ndarray) -> "System":
        return cls(matrices, Quadratic(*matrices))

    @property
    def dtype(self) -> np.dtype:
        return self.matrices[0].dtype

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @property
    def is_symmetric(self) -> bool:
        """Up to the rounding of its own dtype."""
        return all(bool(is_hermitian(HOST, N)) for N in self.matrices)

    def solvents(self) -> Solution:
        options = Options(dual=True, may_use_host=self.in_double.order <= crossovers.MODES_QZ_MAX_ORDER)
        solution, _ = solve_equation(HOST, options, *self.matrices)
        return solution


class Failures:
    """The first error that the host meets in one call. Traced code drops it, and keeps NaN for that member."""

    def __init__(self, call: Call) -> None:
        self._call = call
        self._errors: list[np.linalg.LinAlgError] = []

    def on_host(self, wanted: Array, work: Callable[..., T], operands: tuple[Any, ...], current: T) -> T:
        """`current`, with `work(system, *others)` for the wanted members. The operands are M, D, K and the others."""
        # A compiled program keeps the callback, which therefore must not refer to the call's tracers.
        errors = self._errors if self._call.is_eager else None

        def of_member(current: T, M: np.ndarray, D: np.ndarray, K: np.ndarray, *others: np.ndarray) -> T:
            try:
                return work(System.of(M, D, K), *others)
            except np.linalg.LinAlgError as error:
                if errors is not None and len(errors) == 0:
                    errors.append(error)
                return map_arrays(lambda x: x * np.nan, current)

        def of_stack(current: T, *operands: np.ndarray) -> T:
            every = np.ones(operands[0].shape[:-2], bool)
            return for_each_member(HOST, every, of_member, (current, *operands), current)

        return call_back(self._call.be, wanted, of_stack, (current, *operands), current)

    def raise_any(self, *, result: Any, values: Array) -> None:
        """A member has failed if its `values` hold NaN. The error of a batch holds the `result`."""
        if len(self._errors) == 0:
            return
        (error,) = self._errors
        be = self._call.be
        batch = self._call.batch
        if batch == ():
            if isinstance(error, SolveError):
                with be.scope():
                    error.solution = map_arrays(lambda x: be.asarray(np.asarray(x)), error.solution)
            raise error
        has_failed = np.isnan(be.to_host(be.detach(values))).reshape((*batch, -1)).any(axis=-1)
        kind = type(error) if isinstance(error, SolveError) else SolveError
        raise kind(f"a failure{members(has_failed)}. In the first, {error}", result)
