"""The core of an adapter: what the Array API lacks. The defaults suit any eager library without derivatives."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import array_api_compat as compat
import numpy as np

from .kernels import Array, Kernels, Solver

T = TypeVar("T")

_KEPT: dict[tuple[Any, ...], Array] = {}
_MOST_KEPT = 64


def map_arrays(function: Callable[..., Array], tree: Any, *others: Any) -> Any:
    """Apply `function` to the arrays of nested tuples, keeping their structure and any None."""
    if tree is None:
        return None
    if not isinstance(tree, tuple):
        return function(tree, *others)
    items = [map_arrays(function, *group) for group in zip(tree, *others, strict=True)]
    return type(tree)(*items) if hasattr(tree, "_fields") else tuple(items)


@dataclass(frozen=True)
class Backend(Kernels):
    """One array library on one device.

    Matrix operations act on the last two axes, and their operands have equal batch shapes unless one has none.
    None of them raises for a member that it cannot factor: that member's result is not finite. None writes to
    its operands.
    """

    xp: Any
    device: Any = None

    takes_host_arrays: ClassVar[bool] = False
    """Whether NumPy arrays may accompany this library's own."""

    # A reusable factorisation

    def factor(self, a: Array) -> Solver:
        """A function that solves a x = b, backward stably, for any matrix b."""
        return lambda b: self._despite_failures(self.xp.linalg.solve, a, b)

    def _factor_by_inverse(self, a: Array) -> Solver:
        """`factor` where inverting is what goes well. One correction makes it stable unless a is nearly singular."""
        inverse = self.inv(a)

        def solve(b: Array) -> Array:
            x = self.matmul(inverse, b)
            return x + self.matmul(inverse, b - self.matmul(a, x))

        return solve

    # Control flow

    def while_loop(self, condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
        while condition(state):
            state = body(state)
        return state

    def steady(self, first: Array, later: Callable[[], Array]) -> Array:
        """What a loop's state starts with: `first`, or `later()` if the state may not change its shape."""
        return first

    def perhaps(self, flags: Array) -> Array:
        """False if no flag is set and finding that out is free. The default does not wait for the device."""
        return True

    def burst(self) -> int:
        """How many cheap steps of a loop to take between two looks at them. More steps mean fewer calls."""
        return 7

    def if_needed(self, needed: Array, work: Callable[[], T], otherwise: Callable[[], T]) -> T:
        """`work()`, or `otherwise()` if no member needs the work and that is free to know."""
        return work() if self.perhaps(needed) else otherwise()

    def repair(self, members: Array, work: Callable[..., T], operands: tuple[Any, ...], current: T) -> T:
        """`current`, with `work(*operands)` in place for the flagged members. It is free when none is flagged.

        Every array of `operands` and `current` has the shape of `members` in front.
        """
        xp = self.xp
        if not self.any(members):
            return current
        if members.ndim == 0:
            return work(*operands)
        flags = xp.reshape(members, (-1,))
        chosen = xp.nonzero(flags)[0]
        count = flags.shape[0]
        if chosen.shape[0] == count:
            return work(*operands)
        source = xp.where(flags, count - 1 + xp.cumulative_sum(xp.astype(flags, chosen.dtype)), self.arange(count))

        def flat(x: Array) -> Array:
            return xp.reshape(x, (count, *x.shape[members.ndim :]))

        def merge(old: Array, new: Array) -> Array:
            return xp.reshape(xp.take(xp.concat([flat(old), new]), source, axis=0), old.shape)

        return map_arrays(merge, current, work(*map_arrays(lambda x: xp.take(flat(x), chosen, axis=0), operands)))

    def run(self, function: Callable[..., T], static: Any, *operands: Any) -> T:
        """`function(self, static, *operands)`, compiled once for each hashable `static` where there is a compiler."""
        return function(self, static, *operands)

    def stepwise(self) -> "Backend":
        """An adapter for the same arrays that compiles nothing, so that each step can be observed."""
        return self

    def on_host(self, function: Callable[..., Any], like: T, *operands: Any) -> T:
        """`function` of NumPy copies of the operands. Its results have the shapes, dtypes and places of `like`.

        It must take stacks of any batch shape.
        """
        with np.errstate(all="ignore"):
            results = function(*map_arrays(self.to_host, operands))
        return map_arrays(lambda model, result: self.asarray(np.asarray(result), model.dtype), like, results)

    # Derivatives

    def with_derivative(
        self, function: Callable[..., T], rule: Callable[..., Any], inputs: Sequence[Array], fixed: Any
    ) -> T:
        """`function(inputs, fixed)`, which returns a pair (values, extras).

        Where the library differentiates, `rule(inputs, tangents, values, extras)` gives the tangents of the
        values. A zero tangent is None. The extras have no derivative, and `fixed` contributes none.
        """
        return function(inputs, fixed)

    def linear_solve(self, operator: Solver, b: Array, solve: Solver, solve_transposed: Solver) -> Array:
        """`solve(b)`, differentiated as the solution of `operator(x) = b`.

        `operator` is a `functools.partial` whose arguments are the arrays that it depends on.
        """
        return solve(b)

    def gradient(self, function: Callable[[Array], Array], x: Array) -> Array | None:
        """That of a real function of a real array; None if the library does not differentiate."""
        return None

    def detach(self, x: Array) -> Array:
        """x as a constant for differentiation: x itself, unless a derivative may be taken through it."""
        return x

    # Arrays and the device

    def scope(self) -> AbstractContextManager[Any]:
        """The context in which all work runs. Overflow and NaN are results here, so they do not warn."""
        return np.errstate(all="ignore")

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        return self.xp.asarray(x, dtype=dtype, device=self.device)

    def kept(self, make: Callable[[int], np.ndarray], n: int, dtype: Any) -> Array:
        """The small constant `make(n)`, which is sent to the device only once."""
        key = type(self), self.xp, str(self.device), make, n, dtype
        if (array := _KEPT.get(key)) is None:
            if len(_KEPT) >= _MOST_KEPT:
                _KEPT.clear()
            array = _KEPT[key] = self.asarray(make(n), dtype)
        return array

    def full(self, shape: tuple[int, ...], value: complex, dtype: Any) -> Array:
        return self.xp.full(shape, value, dtype=dtype, device=self.device)

    def eye(self, n: int, dtype: Any) -> Array:
        return self.xp.eye(n, dtype=dtype, device=self.device)

    def arange(self, n: int) -> Array:
        return self.xp.arange(n, device=self.device)

    def default_float(self) -> Any:
        return self.xp.__array_namespace_info__().default_dtypes(device=self.device)["real floating"]

    def has_double(self) -> bool:
        """Whether the device can factor matrices in double precision."""
        return "float64" in self.xp.__array_namespace_info__().dtypes(device=self.device)

    def prefer_double(self) -> None:
        """Turn double precision on for this process, if it is an option and the device has it."""

    def check_shape(self, n: int, batch: tuple[int, ...]) -> None:
        """Raise ValueError for a stack of n × n matrices that this adapter cannot hold."""

    def place(self, x: Array) -> Array:
        """An array of this library, moved to where the adapter works."""
        return x

    def placement(self, x: Array) -> Any:
        """Where `x` is bound to live, or None if it may move."""
        return compat.device(x)

    def can_read(self, *arrays: Array) -> bool:
        """Whether these arrays, and results computed from them now, have values that the host can read."""
        return True

    def to_host(self, x: Array) -> np.ndarray:
        return np.from_dlpack(x, device="cpu")

    def wait(self, x: Array) -> None:
        """Return once `x` has been computed."""

    def describe(self) -> str:
        """The device, in words for a report."""
        return str(self.device or "the host")

    def free_memory(self) -> float:
        """Bytes that can still be allocated; infinite if unknown."""
        return math.inf

    def is_out_of_memory(self, error: Exception) -> bool:
        return isinstance(error, MemoryError)

    def register(self, result_class: type) -> None:
        """Let the library's transformations return a class with `_flatten` and `_unflatten` methods."""
