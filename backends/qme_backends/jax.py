"""JAX: compiled loops, products at full precision, and implicit derivatives."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from .core import Backend, T, map_arrays
from .kernels import Array, Solver
from .memory import free_host_memory


@dataclass(frozen=True)
class JaxBackend(Backend):
    xp: Any = jnp
    spread: tuple[Any, ...] = ()  # the devices of a sharded operand

    takes_host_arrays = True

    @classmethod
    def holding(cls, array: Array) -> "JaxBackend":
        """The adapter that makes new arrays where `array` is bound to live, if that is one device."""
        places = cls().placement(array) or []
        return cls(device=places[0]) if len(places) == 1 else cls(spread=tuple(places))

    @contextmanager
    def scope(self) -> Iterator[None]:
        # The algorithms rely on the Array API's promotion and broadcasting, whatever the caller has chosen.
        place = nullcontext() if self.device is None else jax.default_device(self.device)
        with place, jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"), super().scope():
            yield

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        return self.place(jnp.asarray(x, dtype=None if dtype is None else jax.dtypes.canonicalize_dtype(dtype)))

    def place(self, x: Array) -> Array:
        return x if self.device is None or not self.can_read(x) else jax.device_put(x, self.device)

    def kept(self, make: Callable[[int], np.ndarray], n: int, dtype: Any) -> Array:
        return jnp.asarray(make(n), dtype)  # a constant of the compiled program

    def full(self, shape: tuple[int, ...], value: complex, dtype: Any) -> Array:
        return jnp.full(shape, value, dtype)

    def eye(self, n: int, dtype: Any) -> Array:
        return jnp.eye(n, dtype=dtype)

    def arange(self, n: int) -> Array:
        return jnp.arange(n)

    def _own_device(self) -> Any:
        default = self.device or next(iter(self.spread), jax.config.jax_default_device)
        return jax.local_devices(backend=default)[0] if default is None or isinstance(default, str) else default

    def default_float(self) -> Any:
        return np.dtype(np.float64 if self.has_double() else np.float32)

    def has_double(self) -> bool:
        return jax.dtypes.canonicalize_dtype(np.float64) == np.float64 and self._own_device().platform != "tpu"

    def prefer_double(self) -> None:
        if self._own_device().platform != "tpu":
            jax.config.update("jax_enable_x64", True)

    def describe(self) -> str:
        return f"{self._own_device().device_kind} ({self._own_device()})"

    def wait(self, x: Array) -> None:
        x.block_until_ready()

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
        return _free_memory(self.spread or [self._own_device()])

    def is_out_of_memory(self, error: Exception) -> bool:
        return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)

    def register(self, result_class: type) -> None:
        _register(result_class)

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

    def eigvals(self, a: Array) -> Array:
        return super().eigvals(a) if self._own_device().platform == "tpu" else jnp.linalg.eigvals(a)

    # Control flow is Python's wherever values can be read, so that only the work that runs is compiled.

    def while_loop(self, condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
        loop = super().while_loop if self.can_read(*jax.tree.leaves(state)) else lax.while_loop
        return loop(condition, body, state)

    def steady(self, first: Array, later: Callable[[], Array]) -> Array:
        return first if self.can_read(first) else later()

    def burst(self) -> int:
        return 1

    def perhaps(self, flags: Array) -> Array:
        return self.any(flags)

    def if_needed(self, needed: Array, work: Callable[[], T], otherwise: Callable[[], T]) -> T:
        if self.can_read(needed):
            return super().if_needed(needed, work, otherwise)
        return lax.cond(self.any(needed), work, otherwise)

    def repair(self, members: Array, work: Callable[..., T], operands: tuple[Any, ...], current: T) -> T:
        # All members are worked on, as each number of them would be compiled anew.
        def merge(old: Array, new: Array) -> Array:
            return jnp.where(jnp.expand_dims(members, range(members.ndim, old.ndim)), new, old) if members.ndim else new

        if self.can_read(members, *jax.tree.leaves(operands)):
            return jax.tree.map(merge, current, work(*operands)) if self.any(members) else current

        def once(state: tuple[Array, T]) -> tuple[Array, T]:
            # The barrier ties the work to the loop's state, so that the compiler cannot hoist it out.
            pending, tied = lax.optimization_barrier((state[0], operands))
            return ~pending, jax.tree.map(merge, state[1], work(*tied))

        # Under vmap a cond runs both branches, but a loop that no member enters still costs nothing.
        return lax.while_loop(lambda state: state[0], once, (self.any(members), current))[1]

    def run(self, function: Callable[..., T], static: Any, *operands: Any) -> T:
        return _compiled(function, self, static, *operands)

    def stepwise(self) -> Backend:
        return StepwiseJaxBackend(device=self.device)

    def on_host(self, function: Callable[..., Any], like: T, *operands: Any) -> T:
        def call(*arrays: Any) -> Any:
            with np.errstate(all="ignore"):
                results = function(*jax.tree.map(np.asarray, arrays))
            return map_arrays(lambda dtype, result: np.asarray(result, dtype), dtypes, results)

        def send(model: Array, result: np.ndarray) -> Array:
            return jax.device_put(result, model.sharding if model.committed else None)

        dtypes = map_arrays(lambda model: model.dtype, like)
        if self.can_read(*jax.tree.leaves((like, operands))):
            return map_arrays(send, like, call(*map_arrays(self.to_host, operands)))
        shapes = map_arrays(lambda model: jax.ShapeDtypeStruct(model.shape, model.dtype), like)
        return jax.pure_callback(call, shapes, *operands, vmap_method="broadcast_all")

    def gradient(self, function: Callable[[Array], Array], x: Array) -> Array:
        return jax.jit(jax.grad(function))(x)

    def detach(self, x: Array) -> Array:
        return lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x

    def with_derivative(
        self, function: Callable[..., T], rule: Callable[..., Any], inputs: Sequence[Array], fixed: Any
    ) -> T:
        if self.can_read(*jax.tree.leaves((inputs, fixed))):
            return function(inputs, fixed)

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

    run = Backend.run


@cache
def _register(result_class: Any) -> None:
    jax.tree_util.register_pytree_node(result_class, result_class._flatten, result_class._unflatten)


def _free_memory(devices: Sequence[Any]) -> float:
    """Work is spread evenly, so the fullest device decides. Devices that report nothing share the host's memory."""
    statistics = [device.memory_stats() or {} for device in devices if device.process_index == jax.process_index()]
    if not all("bytes_limit" in entry for entry in statistics):
        return free_host_memory() * len({device.process_index for device in devices})
    return min(entry["bytes_limit"] - entry["bytes_in_use"] for entry in statistics) * len(devices)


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
