"""The adapter interface, with a default for every operation in terms of the Array API alone."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias, TypeVar

import array_api_compat as compat
import numpy as np

Array: TypeAlias = Any
Solver: TypeAlias = Callable[[Array], Array]
T = TypeVar("T")


def map_arrays(function: Callable[..., Array], tree: Any, *others: Any) -> Any:
    """Apply `function` to the arrays of nested tuples, keeping their structure and any None."""
    if tree is None:
        return None
    if not isinstance(tree, tuple):
        return function(tree, *others)
    items = [map_arrays(function, *group) for group in zip(tree, *others, strict=True)]
    return type(tree)(*items) if hasattr(tree, "_fields") else tuple(items)


@dataclass(frozen=True)
class Backend:
    """One array library on one device.

    Matrix operations act on the last two axes, and their operands have equal batch shapes unless one has none.
    None of them raises for a member that it cannot factor: that member's result is not finite. None writes to
    its operands.
    """

    xp: Any
    device: Any = None

    fixed_shapes: ClassVar[bool] = False
    """Whether a loop's state must keep its shapes from one step to the next."""

    compiles: ClassVar[bool] = False
    """Whether `run` compiles, so that even work that never runs has a price."""

    takes_host_arrays: ClassVar[bool] = False
    """Whether NumPy arrays may accompany this library's own."""

    distributed: ClassVar[bool] = False
    """Whether one matrix is spread over devices. There is then no Cholesky factor, and no choosing of columns."""

    # Arrays and the device

    def scope(self) -> AbstractContextManager[Any]:
        """The context in which all work runs. Overflow and NaN are results here, so they do not warn."""
        return np.errstate(all="ignore")

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        return self.xp.asarray(x, dtype=dtype, device=self.device)

    def full(self, shape: tuple[int, ...], value: complex, dtype: Any) -> Array:
        return self.xp.full(shape, value, dtype=dtype, device=self.device)

    def eye(self, n: int, dtype: Any) -> Array:
        return self.xp.eye(n, dtype=dtype, device=self.device)

    def default_float(self) -> Any:
        return self.xp.__array_namespace_info__().default_dtypes(device=self.device)["real floating"]

    def has_double(self) -> bool:
        return "float64" in self.xp.__array_namespace_info__().dtypes(device=self.device)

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

    def free_memory(self) -> float:
        """Bytes that can still be allocated; infinite if unknown."""
        return math.inf

    # Products and norms

    def matmul(self, a: Array, b: Array) -> Array:
        """a b, at the full precision of the dtype."""
        return a @ b

    def lower_matmul(self, lower: Array, b: Array) -> Array:
        """The product with a lower triangular matrix."""
        return self.matmul(lower, b)

    def adjoint(self, a: Array) -> Array:
        return self.xp.conj(a).mT if self.xp.isdtype(a.dtype, "complex floating") else a.mT

    def gram(self, a: Array) -> Array:
        """aᴴ a."""
        return self.matmul(self.adjoint(a), a)

    def norm(self, a: Array) -> Array:
        """The Frobenius norm, with no guard against overflow."""
        return self.xp.sqrt(self.xp.sum(self.xp.abs(a) ** 2, axis=(-2, -1)))

    def norm_inf(self, a: Array) -> Array:
        return self.xp.max(self.xp.sum(self.xp.abs(a), axis=-1), axis=-1)

    def power_of_two(self, x: Array) -> Array:
        """An exact power of two in (x / 2, x] up to rounding, or 1 where x is not a positive normal number."""
        xp = self.xp
        usable = (x >= xp.finfo(x.dtype).smallest_normal) & xp.isfinite(x)
        return self._floor_power(xp.where(usable, x, 1.0))

    def _floor_power(self, x: Array) -> Array:
        return 2.0 ** self.xp.floor(self.xp.log2(x))

    # Factorisations

    def inv(self, a: Array) -> Array:
        return self._despite_failures(self.xp.linalg.inv, a)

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

    def inverse_cholesky(self, a: Array) -> Array:
        """L⁻¹, where L is lower triangular and L Lᴴ = a."""
        return self.xp.tril(self.inv(self._despite_failures(self.xp.linalg.cholesky, a)))

    def eigh(self, a: Array) -> tuple[Array, Array]:
        """Ascending eigenvalues and orthonormal eigenvectors of one Hermitian matrix."""
        return self.xp.linalg.eigh(a)

    def eig(self, a: Array) -> tuple[Array, Array]:
        """Complex eigenvalues and right eigenvectors. Few devices have this, so the host does it."""
        values, vectors = np.linalg.eig(host := self.to_host(a))
        dtype = np.result_type(host.dtype, np.complex64)
        return self.asarray(values.astype(dtype)), self.asarray(vectors.astype(dtype))

    def _despite_failures(self, function: Callable[..., Array], *stacks: Array) -> Array:
        """Call a routine that raises for a whole stack; halve the stack until the culprits stand alone."""
        xp, like = self.xp, stacks[-1]
        try:
            return function(*stacks)
        except Exception as error:
            # The standard names no exception, but libraries follow NumPy's name for it.
            if "LinAlgError" not in type(error).__name__:
                raise
        count = math.prod(like.shape[:-2])
        if count == 1:
            return xp.full_like(like, math.nan)
        flat = [xp.reshape(stack, (count, *stack.shape[-2:])) for stack in stacks]
        halves = (slice(0, count // 2), slice(count // 2, count))
        parts = [self._despite_failures(function, *(stack[half, ...] for stack in flat)) for half in halves]
        return xp.reshape(xp.concat(parts), like.shape)

    # Control flow

    def select(self, condition: Array, x: Array, y: Array) -> Array:
        """`where`, for one scalar a member. One of x and y may be a Python number."""
        return self.xp.where(condition, x, y)

    def any(self, flags: Array) -> Array:
        return self.xp.any(flags) if flags.ndim else flags

    def while_loop(self, condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
        while condition(state):
            state = body(state)
        return state

    def if_needed(self, needed: Array, work: Callable[[], T], otherwise: Callable[[], T]) -> T:
        """`work()`, or `otherwise()` if no member needs the work and finding that out is free.

        Doing the work must always be right: the default does it rather than wait for the device.
        """
        return work()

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
        source = xp.where(flags, count - 1 + xp.cumulative_sum(xp.astype(flags, chosen.dtype)), self.arange(count))

        def flat(x: Array) -> Array:
            return xp.reshape(x, (count, *x.shape[members.ndim :]))

        def merge(old: Array, new: Array) -> Array:
            return xp.reshape(xp.take(xp.concat([flat(old), new]), source, axis=0), old.shape)

        return map_arrays(merge, current, work(*map_arrays(lambda x: xp.take(flat(x), chosen, axis=0), operands)))

    def arange(self, n: int) -> Array:
        return self.xp.arange(n, device=self.device)

    def run(self, function: Callable[..., T], static: Any, *operands: Any) -> T:
        """`function(self, static, *operands)`, compiled once for each hashable `static` where there is a compiler."""
        return function(self, static, *operands)

    def stepwise(self) -> "Backend":
        """An adapter for the same arrays whose loops run in Python, so that each step can be observed."""
        return self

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
        """`solve(b)`, differentiated as the solution of `operator(x) = b`."""
        return solve(b)
