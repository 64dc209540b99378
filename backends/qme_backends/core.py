"""The core operations of an adapter. Their defaults suit any eager library without derivatives.

The optional operations come from four mixins, each in a module of its own: `Kernels`, `Pacing`, `Device` and
`Transformations`.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from .device import Device
from .kernels import Array, Kernels, Solver
from .pacing import Pacing
from .transformations import Transformations
from .trees import map_arrays

T = TypeVar("T")


@dataclass(frozen=True)
class Backend(Kernels, Pacing, Device, Transformations):
    """One array library on one device: `xp` is its Array API namespace, and `device` is where new arrays go.

    Matrix operations act on the last two axes, and their operands have equal batch shapes unless one has none.
    None of them raises for a member that it cannot factor: that member's result is not finite. None but `put`
    writes to its operands.
    """

    xp: Any
    device: Any = None

    # A reusable factorisation

    def factor(self, a: Array) -> Solver:
        """A function that solves a x = b, backward stably, for any matrix b.

        The standard has no factors to keep, so the default factors a again for each b.
        """
        return lambda b: self._despite_failures(self.xp.linalg.solve, a, b)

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
        if self.perhaps(needed):
            return work()
        return otherwise()

    def repair(self, members: Array, work: Callable[..., T], operands: tuple[Any, ...], current: T) -> T:
        """`current`, with `work(*operands)` in place for the flagged members. It is free when none is flagged.

        Every array of `operands` and `current` has the shape of `members` in front. `work` may be given the
        flagged members alone, along one batch axis, or all of them.
        """
        xp = self.xp
        if not self.any(members):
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
        source = xp.where(flags, count - 1 + flagged_so_far, self.arange(count))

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
        """`function(self, static, *operands)`, compiled once for each hashable `static` where there is a compiler."""
        return function(self, static, *operands)

    def after(self, x: Array, earlier: Array) -> Array:
        """x, for a solve that is not to overlap the one that gave the matrices `earlier`."""
        return x

    def on_host(self, function: Callable[..., Any], like: T, *operands: Any) -> T:
        """`function` of NumPy copies of the operands. Its results have the shapes, dtypes and places of `like`.

        It must take stacks of any batch shape.
        """

        def send(model: Array, result: Any) -> Array:
            return self.asarray(np.asarray(result), model.dtype)

        with np.errstate(all="ignore"):
            results = function(*map_arrays(self.to_host, operands))
        return map_arrays(send, like, results)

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

    # The host and the device

    def scope(self) -> AbstractContextManager[Any]:
        """The context in which all work runs. Overflow and NaN are results here, so they do not warn."""
        return np.errstate(all="ignore")

    def to_host(self, x: Array) -> np.ndarray:
        """The values of x as a NumPy array, which may share its memory. This waits for the device."""
        return np.from_dlpack(x, device="cpu") if hasattr(x, "__dlpack__") else np.asarray(x)

    def can_read(self, *arrays: Array) -> bool:
        """Whether these arrays, and results computed from them now, have values that the host can read."""
        return True
