"""JAX: compiled loops, products at full precision, and implicit derivatives."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from .generic import Array, Backend, Solver, T
from .memory import free_host_memory


@dataclass(frozen=True)
class JaxBackend(Backend):
    xp: Any = jnp

    fixed_shapes = True
    compiles = True
    takes_host_arrays = True

    @contextmanager
    def scope(self) -> Iterator[None]:
        # The algorithms rely on the Array API's promotion and broadcasting, whatever the caller has chosen.
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"), super().scope():
            yield

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        return jnp.asarray(x, dtype=None if dtype is None else jax.dtypes.canonicalize_dtype(dtype))

    def default_float(self) -> Any:
        return jax.dtypes.canonicalize_dtype(np.float64)

    def has_double(self) -> bool:
        return self.default_float() == np.float64

    def placement(self, x: Array) -> Any:
        if isinstance(x, jax.core.Tracer) or not x.committed:
            return None
        return sorted(x.devices(), key=lambda device: device.id)

    def can_read(self, *arrays: Array) -> bool:
        # Inside jit even a function of constants gives a tracer.
        return not any(isinstance(x, jax.core.Tracer) for x in (*arrays, _constant()))

    def to_host(self, x: Array) -> np.ndarray:
        if not (x.is_fully_addressable or x.is_fully_replicated):
            from jax.experimental.multihost_utils import process_allgather

            x = process_allgather(x, tiled=True)
        return np.asarray(x)

    def free_memory(self) -> float:
        # Where the result will live is the compiler's choice, so all devices count.
        statistics = [device.memory_stats() or {} for device in jax.local_devices()]
        if not all("bytes_limit" in entry for entry in statistics):
            return free_host_memory() * jax.process_count()
        return sum(entry["bytes_limit"] - entry["bytes_in_use"] for entry in statistics) * jax.process_count()

    def matmul(self, a: Array, b: Array) -> Array:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)

    def _floor_power(self, x: Array) -> Array:
        # Clearing the fraction is exact on every device, which pow is not.
        bits, fraction = np.dtype(f"int{8 * x.dtype.itemsize}"), jnp.finfo(x.dtype).nmant
        return lax.bitcast_convert_type(lax.bitcast_convert_type(x, bits) >> fraction << fraction, x.dtype)

    def inv(self, a: Array) -> Array:
        return self.factor(a)(self._identity_like(a))

    def factor(self, a: Array) -> Solver:
        lu, _, permutation = lax.linalg.lu(a)

        def solve(b: Array) -> Array:
            b = jnp.take_along_axis(b, permutation[..., None], axis=-2, mode="promise_in_bounds")
            b = lax.linalg.triangular_solve(lu, b, left_side=True, lower=True, unit_diagonal=True)
            return lax.linalg.triangular_solve(lu, b, left_side=True, lower=False)

        return solve

    def inverse_cholesky(self, a: Array) -> Array:
        lower = lax.linalg.cholesky(a, symmetrize_input=False)
        return lax.linalg.triangular_solve(lower, self._identity_like(a), left_side=True, lower=True)

    def _identity_like(self, a: Array) -> Array:
        return jnp.broadcast_to(self.eye(a.shape[-1], a.dtype), a.shape)

    def while_loop(self, condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
        return lax.while_loop(condition, body, state)

    def if_needed(self, needed: Array, work: Callable[[], T], otherwise: Callable[[], T]) -> T:
        return lax.cond(jnp.any(needed), work, otherwise)

    def repair(self, members: Array, work: Callable[..., T], operands: tuple[Any, ...], current: T) -> T:
        def merge(old: Array, new: Array) -> Array:
            return jnp.where(jnp.expand_dims(members, range(members.ndim, old.ndim)), new, old)

        def once(state: tuple[Array, T]) -> tuple[Array, T]:
            # The barrier ties the work to the loop's state, so that the compiler cannot hoist it out.
            pending, tied = lax.optimization_barrier((state[0], operands))
            return ~pending, jax.tree.map(merge, state[1], work(*tied))

        # Under vmap a cond runs both branches, but a loop that no member enters still costs nothing.
        return lax.while_loop(lambda state: state[0], once, (jnp.any(members), current))[1]

    def run(self, function: Callable[..., T], static: Any, *operands: Any) -> T:
        return _compiled(function, self, static, *operands)

    def stepwise(self) -> Backend:
        return StepwiseJaxBackend()

    def with_derivative(
        self, function: Callable[..., T], rule: Callable[..., Any], inputs: Sequence[Array], fixed: Any
    ) -> T:
        @jax.custom_jvp
        def primal(inputs: Sequence[Array], fixed: Any) -> T:
            # The barrier hides constants, around which XLA would reassociate error-free sums.
            with self.scope():
                return function(lax.optimization_barrier(inputs), fixed)

        @partial(primal.defjvp, symbolic_zeros=True)
        def _(primals: Any, tangents: Any) -> Any:
            values, extras = primal(*primals)  # recursive, which gives derivatives of any order
            given = [None if isinstance(tangent, SymbolicZero) else tangent for tangent in tangents[0]]
            with self.scope():
                return (values, extras), (rule(primals[0], given, values, extras), jax.tree.map(_zero_tangent, extras))

        return primal(inputs, fixed)

    def linear_solve(self, operator: Solver, b: Array, solve: Solver, solve_transposed: Solver) -> Array:
        return lax.custom_linear_solve(operator, b, lambda _, b: solve(b), lambda _, b: solve_transposed(b))


@dataclass(frozen=True)
class StepwiseJaxBackend(JaxBackend):
    """JAX one operation at a time."""

    compiles = False

    while_loop = Backend.while_loop
    if_needed = Backend.if_needed
    repair = Backend.repair
    run = Backend.run
    with_derivative = Backend.with_derivative


@jax.jit
def _constant() -> Array:
    return jnp.zeros(())


@partial(jax.jit, static_argnums=(0, 1, 2))
def _compiled(function: Callable[..., T], backend: Backend, static: Any, *operands: Any) -> T:
    explicit = [sharding for x in jax.tree.leaves(operands) if (sharding := jax.typeof(x).sharding).mesh.explicit_axes]
    if not explicit:
        return function(backend, static, *operands)

    # Explicit sharding would want a layout named for each new array. The compiler chooses them instead, and the
    # results get the operands' layout along the batch.
    mesh, stack = explicit[0].mesh, max(jax.tree.leaves(operands), key=jnp.ndim).shape[:-2]
    layout = max(
        (tuple(sharding.spec[: len(stack)]) for sharding in explicit if len(sharding.spec) == len(stack) + 2),
        key=any,
        default=(),
    )
    with jax.sharding.use_abstract_mesh(mesh.update_axis_types(dict.fromkeys(mesh.axis_names, AxisType.Auto))):
        results = function(backend, static, *jax.tree.map(forget_sharding, operands))

    def restore(x: Array) -> Array:
        spec = PartitionSpec(*layout) if x.shape[: len(stack)] == stack else PartitionSpec()
        return jax.sharding.reshard(x, NamedSharding(mesh, spec))

    return jax.tree.map(restore, results)


def forget_sharding(x: Array) -> Array:
    """Within a mesh of automatic axes: x, with any explicit sharding taken out of its type. No data moves."""
    return jax.sharding.reshard(x, PartitionSpec()) if jax.typeof(x).sharding.mesh.explicit_axes else x


def _zero_tangent(x: Array) -> Any:
    return SymbolicZero(jax.typeof(x).to_tangent_aval())
