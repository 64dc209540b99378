"""What an exported program cannot hold: callbacks, and eigenvalues on any platform but the CPU.

Only the lowering knows whether it is an export, so these are primitives. JAX's public class for them is in
`jax.extend`, whose import during a trace makes JAX compile everything again. If the private one has gone, JAX's own
errors take the place of ours.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.interpreters import batching, mlir

from .trees import Array

try:
    from jax._src.core import Primitive
except ImportError:
    Primitive = None

_NO_CALLBACK = (
    'this program calls back to the host, so it cannot be exported. Use fallback="device", and a method other than "qz"'
)


def eigvals(a: Array) -> Array:
    """They have no derivative. In an export for another platform they are NaN, which is taken for unknown."""
    return jnp.linalg.eigvals(a) if _EIGVALS is None else _EIGVALS.bind(a)


def unless_exported(x: Array) -> Array:
    """x itself, for a callback. An export fails here with a message, before it fails at the callback."""
    return x if _GUARD is None else _GUARD.bind(x)


def _is_export(context: Any) -> bool:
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
    if Primitive is None:
        return None
    primitive = Primitive(name)
    primitive.def_impl(eager)
    primitive.def_abstract_eval(type_of)
    mlir.register_lowering(primitive, lower)
    batching.primitive_batchers[primitive] = lambda xs, axes: (primitive.bind(jnp.moveaxis(xs[0], axes[0], 0)), 0)
    return primitive


_EIGVALS = _primitive("exportable_eigvals", jnp.linalg.eigvals, _type_of_eigvals, _lower_eigvals)
_GUARD = _primitive("unless_exported", lambda x: x, lambda x: x, _lower_guard)
