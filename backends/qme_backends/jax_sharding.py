"""Explicitly sharded JAX arrays, whose layout is part of their type.

Explicit sharding would want a layout named for each new array. The compiler is left to choose them instead.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from .core import T
from .trees import Array


def with_automatic_layout(function: Callable[..., T], operands: tuple[Any, ...]) -> T:
    """`function(*operands)`, in traced code. The results get the operands' explicit layout along the batch."""
    arrays = jax.tree.leaves(operands)
    explicit = [jax.typeof(x).sharding for x in arrays if _is_explicit(x)]
    if len(explicit) == 0:
        return function(*operands)

    mesh = explicit[0].mesh
    batch = max(arrays, key=jnp.ndim).shape[:-2]
    layout = _batch_layout(explicit, len(batch))

    automatic = mesh.update_axis_types(dict.fromkeys(mesh.axis_names, AxisType.Auto))
    with jax.sharding.use_abstract_mesh(automatic):
        results = function(*jax.tree.map(forget_sharding, operands))

    def restore(x: Array) -> Array:
        is_batched = x.shape[: len(batch)] == batch
        spec = PartitionSpec(*layout) if is_batched else PartitionSpec()
        return jax.sharding.reshard(x, NamedSharding(mesh, spec))

    return jax.tree.map(restore, results)


def forget_sharding(x: Array) -> Array:
    """Within a mesh of automatic axes: x, with any explicit sharding taken out of its type. No data moves."""
    return jax.sharding.reshard(x, PartitionSpec()) if _is_explicit(x) else x


def _is_explicit(x: Array) -> bool:
    return len(jax.typeof(x).sharding.mesh.explicit_axes) > 0


def _batch_layout(shardings: Sequence[NamedSharding], batch_ndim: int) -> tuple[Any, ...]:
    """The mesh axes of each batch axis, from the first stack of matrices that is split along its batch."""
    for sharding in shardings:
        if len(sharding.spec) != batch_ndim + 2:
            continue
        layout = tuple(sharding.spec[:batch_ndim])
        if any(axes is not None for axes in layout):
            return layout
    return ()
