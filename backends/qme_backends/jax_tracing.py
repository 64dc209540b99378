"""The half of JAX's adapter that depends on tracing: control flow, compilation and implicit derivatives.

Control flow is Python's wherever values can be read, so that only the work that runs is compiled.
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import export, lax

from . import jax_varying
from .core import Backend, Solver, T
from .jax_callback import callback
from .jax_primitives import attach
from .jax_sharding import with_automatic_layout
from .trees import RESULT_CLASSES, Array, map_arrays


class _Repair(NamedTuple):
    """The state of a loop that runs once or not at all."""

    pending: Array
    result: Any


class JaxTracing(Backend):
    """The base of `JaxBackend`."""

    is_inner: bool

    def can_read(self, *arrays: Array) -> bool:
        # Inside jit even a function of constants gives a tracer.
        return not any(isinstance(x, jax.core.Tracer) for x in (*arrays, _constant()))

    # Control flow

    def while_loop(self, condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
        if self.can_read(*jax.tree.leaves(state)):
            return super().while_loop(condition, body, state)
        return _traced_loop(condition, body, state)

    def if_needed(self, needed: Array, work: Callable[[], T], otherwise: Callable[[], T]) -> T:
        if self.can_read(needed):
            return super().if_needed(needed, work, otherwise)
        alike = partial(jax_varying.varying, jax_varying.axes_of(needed))
        return lax.cond(jnp.any(needed), lambda: alike(work()), lambda: alike(otherwise()))

    def repair(self, members: Array, work: Callable[..., T], operands: tuple[Any, ...], current: T) -> T:
        # All members are worked on, as each number of them would be compiled anew.
        def merge(old: Array, new: Array) -> Array:
            if members.ndim == 0:
                return new
            flagged = jnp.expand_dims(members, range(members.ndim, old.ndim))
            return jnp.where(flagged, new, old)

        if self.can_read(members, *jax.tree.leaves(operands)):
            if not jnp.any(members):
                return current
            return jax.tree.map(merge, current, work(*operands))

        def once(state: _Repair) -> _Repair:
            # The barrier ties the work to the loop's state, so that the compiler cannot hoist it out.
            pending, tied = lax.optimization_barrier((state.pending, operands))
            return _Repair(pending=~pending, result=jax.tree.map(merge, state.result, work(*tied)))

        # Under vmap a cond runs both branches, but a loop that no member enters still costs nothing.
        start = _Repair(pending=jnp.any(members), result=current)
        with jax_varying.operands(operands):
            return _traced_loop(lambda state: state.pending, once, start).result

    def run(self, function: Callable[..., T], static: Any, *operands: Any) -> T:
        if not isinstance(static, Hashable):
            return function(self, static, *operands)
        if not (self.is_inner or self.can_read()):
            # The barrier hides the caller's constants, which XLA would fold, and reassociate error-free sums around.
            operands = jax.tree.map(lax.optimization_barrier, operands)
        return _compiled(function, self._within_a_program(), static, *operands)

    def _within_a_program(self) -> Backend:
        return self

    def on_host(self, function: Callable[..., Any], like: T, *operands: Any) -> T:
        # A compiled program keeps the callback, which therefore must not refer to the tracers in `like`.
        dtypes = map_arrays(lambda model: model.dtype, like)

        def call(*arrays: Any) -> Any:
            with np.errstate(all="ignore"):
                results = function(*jax.tree.map(np.asarray, arrays))
            return map_arrays(lambda dtype, result: np.asarray(result, dtype), dtypes, results)

        def send(model: Array, result: np.ndarray) -> Array:
            return jax.device_put(result, model.sharding if model.committed else None)

        if self.can_read(*jax.tree.leaves((like, operands))):
            results = call(*map_arrays(self.to_host, operands))
            return map_arrays(send, like, results)
        models, of_results = jax.tree.flatten(like)
        arrays, of_operands = jax.tree.flatten(operands)

        def flat_call(*arrays: np.ndarray) -> list[np.ndarray]:
            return jax.tree.leaves(call(*of_operands.unflatten(arrays)))

        results = jax_varying.varying(jax_varying.axes_of(arrays), callback(flat_call, models, arrays))
        return cast(T, of_results.unflatten(results))

    # Derivatives

    def with_derivative(
        self, function: Callable[..., T], rule: Callable[..., Any], inputs: Sequence[Array], fixed: Any
    ) -> T:
        if self.can_read(*jax.tree.leaves((inputs, fixed))):
            return function(inputs, fixed)

        with self.scope():
            values, extras = cast(Any, function(*jax.tree.map(self.detach, (inputs, fixed))))
        flat_values, of_values = jax.tree.flatten(values)
        operands, of_operands = jax.tree.flatten((tuple(inputs), extras))

        def flat_rule(operands: Sequence[Array], changes: Sequence[Array | None], values: Sequence[Array]) -> Any:
            inputs, extras = of_operands.unflatten(operands)
            of_inputs, _of_extras = of_operands.unflatten(changes)
            with self.scope():
                return jax.tree.leaves(rule(inputs, of_inputs, of_values.unflatten(values), extras))

        return cast(T, (of_values.unflatten(attach(flat_values, operands, flat_rule)), extras))

    def linear_solve(self, operator: Solver, b: Array, solve: Solver, solve_transposed: Solver) -> Array:
        # JAX hands each solver the operator, which these know already.
        return lax.custom_linear_solve(
            operator,
            b,
            solve=lambda _operator, b: solve(b),
            transpose_solve=lambda _operator, b: solve_transposed(b),
        )

    def detach(self, x: Array) -> Array:
        return lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x

    def gradient(self, function: Callable[[Array], Array], x: Array) -> Array:
        return jax.jit(jax.grad(function))(x)


@jax.jit
def _constant() -> Array:
    return jnp.zeros(())


@partial(jax.jit, static_argnames=("function", "backend", "static"))
def _compiled(function: Callable[..., T], backend: Backend, static: Any, *operands: Any) -> T:
    with jax_varying.operands(operands):
        operands = jax_varying.varying(jax_varying.axes_of(operands), operands)
        return with_automatic_layout(partial(function, backend, static), operands)


def _traced_loop(condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    with jax_varying.operands(state):
        alike = partial(jax_varying.varying, jax_varying.axes_of(state))
        return lax.while_loop(condition, lambda state: alike(body(state)), alike(state))


def register_result_classes() -> None:
    for result_class in RESULT_CLASSES:
        _register_once(result_class)


@cache
def _register_once(result_class: Any) -> None:
    """JAX raises if a class is registered twice."""
    name = f"{result_class.__module__.partition('.')[0]}.{result_class.__name__}"
    if not hasattr(result_class, "_flatten"):  # a named tuple that has one carries more than its fields
        with suppress(ValueError):  # the caller has given it a name already
            export.register_namedtuple_serialization(result_class, serialized_name=name)
        return
    jax.tree_util.register_pytree_node(result_class, result_class._flatten, result_class._unflatten)
    export.register_pytree_node_serialization(
        result_class, serialized_name=name, serialize_auxdata=lambda static: b"", deserialize_auxdata=lambda data: None
    )
