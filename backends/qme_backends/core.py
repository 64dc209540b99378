"""The operations of an adapter: what the Array API cannot express. The defaults suit any eager library."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np

from ._released import Released
from .device import DeviceInfo
from .trees import Array, map_arrays

T = TypeVar("T")
Solver: TypeAlias = Callable[[Array], Array]

BLAS_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}  # by the character of a NumPy dtype
SMALL_ORDER = 256  # up to here a matrix cannot keep a GPU busy, and the batched kernels are made for it


@dataclass(frozen=True)
class Backend(Released):
    """One array library on one device: `xp` is its Array API namespace, and `device` is where new arrays go.

    Matrix operations act on the last two axes, and their operands have equal batch shapes unless one has none.
    None of them raises for a member that it cannot factor: that member's result is not finite. None but `put`
    writes to its operands.
    """

    xp: Any
    device: Any = None

    @property
    def device_info(self) -> DeviceInfo:
        """The facts about the device. The default has what the Array API reveals, and assumes no other limit."""
        inspection = self.xp.__array_namespace_info__()
        return DeviceInfo(
            describe=lambda: "the host" if self.device is None else str(self.device),
            default_float=inspection.default_dtypes(device=self.device)["real floating"],
            has_double="float64" in inspection.dtypes(device=self.device),
            location=self.device,
        )

    # Algebra

    def matmul(self, a: Array, b: Array) -> Array:
        """a b, at the full precision of the dtype."""
        return a @ b

    def lower_matmul(self, lower: Array, b: Array) -> Array:
        """The product `lower` b, where `lower` has zeros above its diagonal."""
        return self.matmul(lower, b)

    def gram(self, a: Array) -> Array:
        """aᴴ a, with both triangles filled."""
        is_complex = self.xp.isdtype(a.dtype, "complex floating")
        return self.matmul(self.xp.conj(a).mT if is_complex else a.mT, a)

    def factor(self, a: Array) -> Solver:
        """A function that solves a x = b, backward stably, for any matrix b.

        The standard has no factors to keep, so the default factors a again for each b.
        """
        return lambda b: self._despite_failures(self.xp.linalg.solve, a, b)

    def inv(self, a: Array) -> Array:
        """a⁻¹. It is not finite for a singular member."""
        return self._despite_failures(self.xp.linalg.inv, a)

    def inverse_cholesky(self, a: Array) -> Array:
        """L⁻¹, where L is lower triangular and L Lᴴ = a. It is not finite for a member that is not definite."""
        inverse = self.inv(self._despite_failures(self.xp.linalg.cholesky, a))
        return self.xp.tril(inverse)  # pivoting leaves rounding errors above the diagonal

    def eigvals(self, a: Array) -> Array:
        """The complex eigenvalues of finite matrices, in traced code too."""
        dtype = self.xp.result_type(a.dtype, self.xp.complex64)
        like = self.xp.astype(a[..., 0], dtype)
        return self.on_host(np.linalg.eigvals, like, a)

    # Control flow

    def while_loop(self, condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
        """The state after `body` has been applied for as long as `condition` gives a true scalar.

        A compiled loop needs `body` to keep the state's structure, shapes and dtypes.
        """
        while condition(state):
            state = body(state)
        return state

    def if_needed(self, needed: Array, work: Callable[[], T], otherwise: Callable[[], T]) -> T:
        """`work()`, or `otherwise()` if no member needs the work and that is free to know.

        So `work` must be harmless where it is not needed. Both give the same structure, shapes and dtypes.
        """
        if self.device_info.reads_stall or self.xp.any(needed):
            return work()
        return otherwise()

    def repair(self, members: Array, work: Callable[..., T], operands: tuple[Any, ...], current: T) -> T:
        """`current`, with `work(*operands)` in place for the flagged members. It is free when none is flagged.

        Every array of `operands` and `current` has the shape of `members` in front. `work` may be given the
        flagged members alone, along one batch axis, or all of them.
        """
        xp = self.xp
        if not xp.any(members):
            return current
        if members.ndim == 0:
            return work(*operands)

        flags = xp.reshape(members, (-1,))
        count = flags.shape[0]
        (flagged,) = xp.nonzero(flags)
        if flagged.shape[0] == count:
            return work(*operands)

        # The standard has no scatter, so the new members are appended to the old, and the result is gathered.
        flagged_so_far = xp.cumulative_sum(xp.astype(flags, flagged.dtype))
        source = xp.where(flags, count - 1 + flagged_so_far, xp.arange(count, device=self.device))

        def flatten(x: Array) -> Array:
            return xp.reshape(x, (count, *x.shape[members.ndim :]))

        def pick(x: Array) -> Array:
            return xp.take(flatten(x), flagged, axis=0)

        def merge(old: Array, new: Array) -> Array:
            merged = xp.take(xp.concat([flatten(old), new]), source, axis=0)
            return xp.reshape(merged, old.shape)

        repaired = work(*map_arrays(pick, operands))
        return map_arrays(merge, current, repaired)

    def run(self, function: Callable[..., T], static: Any, *operands: Any) -> T:
        """`function(self, static, *operands)`, compiled once for each `static` where there is a compiler.

        With a `static` that has no hash, such as a list, it is not compiled, and can read values.
        """
        return function(self, static, *operands)

    def on_host(self, function: Callable[..., Any], like: T, *operands: Any) -> T:
        """`function` of NumPy copies of the operands. Its results have the shapes, dtypes and places of `like`.

        It must take stacks of any batch shape.
        """

        def send(model: Array, result: Any) -> Array:
            return self.asarray(np.asarray(result), model.dtype)

        with np.errstate(all="ignore"):
            results = function(*map_arrays(self.to_host, operands))
        return map_arrays(send, like, results)

    def can_read(self, *arrays: Array) -> bool:
        """Whether these arrays, and results computed from them now, have values that the host can read."""
        return True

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

        `operator` is a `functools.partial` whose arguments are the arrays that it depends on. `solve_transposed`
        solves with its transpose, which is not conjugated.
        """
        return solve(b)

    def detach(self, x: Array) -> Array:
        """x as a constant for differentiation: x itself, unless a derivative may be taken through it."""
        return x

    # Arrays

    def scope(self) -> AbstractContextManager[Any]:
        """The context in which all work runs. Overflow and NaN are results here, so they do not warn."""
        return np.errstate(all="ignore")

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        """A NumPy array or a number as an array on the device. It may share the memory of x."""
        return self.xp.asarray(x, dtype=dtype, device=self.device)

    def to_host(self, x: Array) -> np.ndarray:
        """The values of x as a NumPy array, which may share its memory. It raises TypeError if x is traced."""
        return np.from_dlpack(x, device="cpu") if hasattr(x, "__dlpack__") else np.asarray(x)

    def put(self, whole: Array, index: tuple[slice, ...], values: Array) -> Array:
        """`whole`, with `values` at `index` along its first axes. It takes over the memory of `whole`."""
        whole[(*index, ...)] = values
        return whole

    # For the adapters' own use

    def _factor_by_inverse(self, a: Array) -> Solver:
        """`factor` where inverting is what goes well. One correction makes it stable unless a is nearly singular."""
        inverse = self.inv(a)

        def solve(b: Array) -> Array:
            x = self.matmul(inverse, b)
            correction = self.matmul(inverse, b - self.matmul(a, x))
            return x + correction

        return solve

    def _despite_failures(self, function: Callable[..., Array], *stacks: Array) -> Array:
        """Call a routine that raises for a whole stack; halve the stack until the culprits stand alone.

        The routine's result has the shape of its last operand.
        """
        try:
            return function(*stacks)
        except Exception as error:
            # The standard names no exception, but libraries follow NumPy's name for it.
            if "LinAlgError" not in type(error).__name__:
                raise

        xp = self.xp
        like = stacks[-1]
        count = math.prod(like.shape[:-2])
        if count == 1:
            return xp.full_like(like, np.nan)
        flat = [xp.reshape(stack, (count, *stack.shape[-2:])) for stack in stacks]
        results = []
        for half in (slice(0, count // 2), slice(count // 2, count)):
            operands = [stack[half, ...] for stack in flat]
            results.append(self._despite_failures(function, *operands))
        return xp.reshape(xp.concat(results), like.shape)
