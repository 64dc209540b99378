"""Eigenvalues in a program that may be exported.

JAX can export its own only for the CPU. In an export for another platform these are NaN, which the algorithms take for
unknown. Only the lowering knows whether it is an export, so this is a primitive.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .trees import Array


def eigvals(a: Array) -> Array:
    """They have no derivative."""
    return _PRIMITIVE.bind(a)


def _type(a: Any) -> Any:
    sharding = a.sharding.update(spec=a.sharding.spec[:-1])
    return a.update(shape=a.shape[:-1], dtype=np.result_type(a.dtype, np.complex64), weak_type=False, sharding=sharding)


def _unknown(a: Array) -> Array:
    return a[..., 0].astype(np.result_type(a.dtype, np.complex64)) * np.nan


def _lower(context: Any, a: Any) -> Any:
    module = context.module_context
    is_barred = module.lowering_parameters.for_export and set(module.platforms) != {"cpu"}
    return mlir.lower_fun(_unknown if is_barred else jnp.linalg.eigvals, multiple_results=False)(context, a)


def _batch(operands: tuple[Array], axes: tuple[int]) -> tuple[Array, int]:
    return eigvals(jnp.moveaxis(operands[0], axes[0], 0)), 0


_PRIMITIVE = Primitive("exportable_eigvals")
_PRIMITIVE.def_impl(jnp.linalg.eigvals)
_PRIMITIVE.def_abstract_eval(_type)
mlir.register_lowering(_PRIMITIVE, _lower)
batching.primitive_batchers[_PRIMITIVE] = _batch
