"""What only a primitive can do: keep a derivative's rule through every transformation, and know of an export."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching, mlir

from .trees import Array

# Importing `jax.extend` during a trace makes JAX trace and compile everything again, so it is only the fallback.
try:
    from jax._src.core import Primitive
except ImportError:
    from jax.extend.core import Primitive

_NO_CALLBACK = (
    'this program calls back to the host, so it cannot be exported. Use fallback="device", and a method other than '
    '"qz". Roots, modes, free responses and long frequency sweeps always need the host'
)

Rule = Callable[[Sequence[Array], Sequence[Array | None], Sequence[Array]], Sequence[Array]]
"""The tangents of the values, from the operands, their tangents and the values. A zero tangent is None."""


def attach(values: Sequence[Array], operands: Sequence[Array], rule: Rule) -> list[Array]:
    """The values, as a function of the operands that has this derivative, to any order.

    `jax.custom_jvp` will not do: within `scan` it loses its rule after one gradient, and the next is wrong in silence.
    """
    return _ATTACH.bind(*values, *operands, count=len(values), rule=rule)


def _differentiate(arrays: Sequence[Array], tangents: Sequence[Any], *, count: int, rule: Rule) -> Any:
    operands = arrays[count:]
    values = attach(arrays[:count], operands, rule)
    changes = [None if type(tangent) is ad.Zero else tangent for tangent in tangents[count:]]
    return values, list(rule(operands, changes, values))


def _batch(arrays: Sequence[Array], axes: Sequence[int | None], *, count: int, rule: Rule) -> Any:
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)

    def in_front(x: Array, axis: int | None) -> Array:
        return jnp.broadcast_to(x, (size, *jnp.shape(x))) if axis is None else jnp.moveaxis(x, axis, 0)

    values = list(map(in_front, arrays[:count], axes[:count]))
    of_operands = list(axes[count:])

    def batched(operands: Sequence[Array], changes: Sequence[Array | None], values: Sequence[Array]) -> Any:
        return jax.vmap(rule, (of_operands, of_operands, 0))(list(operands), list(changes), values)

    return attach(values, arrays[count:], batched), [0] * count


_ATTACH = Primitive("with_derivative")
_ATTACH.multiple_results = True
_ATTACH.def_impl(lambda *arrays, count, rule: arrays[:count])
_ATTACH.def_abstract_eval(lambda *types, count, rule: types[:count])
mlir.register_lowering(_ATTACH, lambda context, *arrays, count, rule: arrays[:count])
ad.primitive_jvps[_ATTACH] = _differentiate
batching.primitive_batchers[_ATTACH] = _batch


def eigvals(a: Array) -> Array:
    """They have no derivative. JAX exports them only for the CPU, so elsewhere they are NaN, which means unknown."""
    return _EIGVALS.bind(a)


def unless_exported(x: Array) -> Array:
    """x itself, for a callback. An export fails here with a message, before it fails at the callback."""
    return _GUARD.bind(x)


def _is_export(context: Any) -> bool:
    """If JAX stops telling, its own errors take the place of ours."""
    return getattr(getattr(context.module_context, "lowering_parameters", None), "for_export", False)


def _type_of_eigvals(a: Any) -> Any:
    sharding = a.sharding.update(spec=a.sharding.spec[:-1])
    return a.update(shape=a.shape[:-1], dtype=np.result_type(a.dtype, np.complex64), weak_type=False, sharding=sharding)


def _unknown(a: Array) -> Array:
    return a[..., 0].astype(np.result_type(a.dtype, np.complex64)) * np.nan


def _lower_eigvals(context: Any, a: Any) -> Any:
    is_barred = _is_export(context) and set(context.module_context.platforms) != {"cpu"}
    return mlir.lower_fun(_unknown if is_barred else jnp.linalg.eigvals, multiple_results=False)(context, a)


def _lower_guard(context: Any, x: Any) -> Any:
    if _is_export(context):
        raise ValueError(_NO_CALLBACK)
    return [x]


def _primitive(name: str, eager: Callable[..., Any], type_of: Callable[..., Any], lower: Callable[..., Any]) -> Any:
    """Of one operand, whose leading axes are a batch."""
    primitive = Primitive(name)
    primitive.def_impl(eager)
    primitive.def_abstract_eval(type_of)
    mlir.register_lowering(primitive, lower)
    batching.primitive_batchers[primitive] = lambda xs, axes: (primitive.bind(jnp.moveaxis(xs[0], axes[0], 0)), 0)
    return primitive


_EIGVALS = _primitive("exportable_eigvals", jnp.linalg.eigvals, _type_of_eigvals, _lower_eigvals)
_GUARD = _primitive("unless_exported", lambda x: x, lambda x: x, _lower_guard)
