"""JAX with each matrix spread over a 2-D mesh, one block to a device.

XLA partitions elementwise work and thin products by itself, but it gathers whole matrices to factor them, and
whole block rows to multiply them. So those two run by panels under `shard_map`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from .core import Backend, T
from .jax import JaxBackend, _free_memory, forget_sharding
from .kernels import Array, Solver

_LOCAL = JaxBackend()


@dataclass(frozen=True)
class MeshBackend(JaxBackend):
    """Elimination pivots within blocks only. M-matrices and definite matrices need no more than that."""

    mesh: Any = None

    def __post_init__(self) -> None:
        if len(self.mesh.axis_names) != 2:
            raise ValueError(f"mesh must have two axes, for rows and columns; got shape {dict(self.mesh.shape)}")

    def check_shape(self, n: int, batch: tuple[int, ...]) -> None:
        if batch:
            raise ValueError(f"mesh spreads one problem, not a batch of shape {batch}; shard a stack without mesh=")
        if missing := -n % _panels(self.mesh):
            raise ValueError(
                f"mesh has shape {self.mesh.axis_sizes}, which does not divide n = {n}. Use a mesh that does, or pad "
                f"to n = {n + missing} with zeros in A and C and an identity block in B"
            )

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        if isinstance(x, np.ndarray) and self._is_spread(x) and self.can_read():
            # Each device is sent its own block only.
            return jax.make_array_from_callback(x.shape, self._sharding(x), lambda block: np.asarray(x[block], dtype))
        return _LOCAL.asarray(x, dtype)

    def place(self, x: Array) -> Array:
        return x if isinstance(x, jax.core.Tracer) or not self.can_read() else jax.device_put(x, self._sharding(x))

    def placement(self, x: Array) -> None:
        return None

    def free_memory(self) -> float:
        return _free_memory(list(self.mesh.devices.flat))

    def eye(self, n: int, dtype: Any) -> Array:
        return _compiled(_eye, self, (n, dtype))

    def matmul(self, a: Array, b: Array) -> Array:
        if self._is_spread(a) and self._is_spread(b):
            return _by_blocks(_summa, self.mesh, a, b)
        return super().matmul(a, b)

    def inv(self, a: Array) -> Array:
        return _by_blocks(_gauss_jordan, self.mesh, a)

    def factor(self, a: Array) -> Solver:
        return self._factor_by_inverse(a)

    def run(self, function: Callable[..., T], static: Any, *operands: Any) -> T:
        return _compiled(function, self, static, *operands)

    def stepwise(self) -> Backend:
        return StepwiseMeshBackend(mesh=self.mesh)

    def _is_spread(self, x: Array) -> bool:
        return x.ndim == 2 and x.shape[0] == x.shape[1] and x.shape[0] % _panels(self.mesh) == 0

    def _sharding(self, x: Array) -> NamedSharding:
        return NamedSharding(self.mesh, PartitionSpec(*self.mesh.axis_names) if self._is_spread(x) else PartitionSpec())

    def _automatic(self) -> "MeshBackend":
        """The same devices, with the layout of intermediate results left to the compiler."""
        return replace(self, mesh=Mesh(self.mesh.devices, self.mesh.axis_names, axis_types=(AxisType.Auto,) * 2))


@dataclass(frozen=True)
class StepwiseMeshBackend(MeshBackend):
    def run(self, function: Callable[..., T], static: Any, *operands: Any) -> T:
        inner = self._automatic()
        with jax.set_mesh(inner.mesh):
            results = function(inner, static, *jax.tree.map(inner.place, operands))
        return jax.tree.map(self.place, results)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _compiled(function: Callable[..., T], backend: MeshBackend, static: Any, *operands: Any) -> T:
    inner = backend._automatic()

    def spread(x: Array) -> Array:
        return lax.with_sharding_constraint(forget_sharding(x), inner._sharding(x))

    with jax.sharding.use_abstract_mesh(inner.mesh.abstract_mesh):
        results = jax.tree.map(spread, function(inner, static, *jax.tree.map(spread, operands)))
    if not backend.mesh.explicit_axes:
        return results
    return jax.tree.map(lambda x: jax.sharding.reshard(x, backend._sharding(x)), results)


def _eye(_: Backend, static: tuple[int, Any]) -> Array:
    return jnp.eye(static[0], dtype=static[1])


def _panels(mesh: Mesh) -> int:
    """The fewest panels of which each lies within one block row and one block column."""
    return math.lcm(*mesh.axis_sizes)


@partial(jax.jit, static_argnums=(0, 1))
def _by_blocks(function: Callable[..., Array], mesh: Mesh, *matrices: Array) -> Array:
    """Run `function` on each device's blocks, with a `_Panels` to reach those of the others."""
    spec, panels = (
        PartitionSpec(*mesh.axis_names),
        _Panels(mesh.axis_names, _panels(mesh), len(matrices[0]) // _panels(mesh)),
    )
    return jax.shard_map(partial(function, panels), mesh=mesh, in_specs=spec, out_specs=spec)(*matrices)


@dataclass(frozen=True)
class _Panels:
    """Panel k of a matrix is its k-th group of `width` rows (axis 0) or columns (axis 1)."""

    names: tuple[str, str]
    count: int
    width: int

    def _locate(self, block: Array, k: Array, axis: int) -> tuple[Array, Array]:
        owner, offset = jnp.divmod(k * self.width, block.shape[axis])
        return lax.axis_index(self.names[axis]) == owner, offset

    def fetch(self, block: Array, k: Array, axis: int) -> Array:
        """The part of panel k that is in line with this device."""
        mine, offset = self._locate(block, k, axis)
        part = lax.dynamic_slice_in_dim(block, offset, self.width, axis)
        return lax.psum(jnp.where(mine, part, 0), self.names[axis])

    def invert_pivot(self, block: Array, k: Array) -> Array:
        """The inverse of diagonal block k. Only its owner computes it: devices on one host would compete."""
        (my_rows, top), (my_columns, left) = (self._locate(block, k, axis) for axis in (0, 1))
        pivot = lax.dynamic_slice(block, (top, left), (self.width, self.width))
        return lax.psum(lax.cond(my_rows & my_columns, _LOCAL.inv, jnp.zeros_like, pivot), self.names)

    def store(self, block: Array, k: Array, axis: int, part: Array) -> Array:
        mine, offset = self._locate(block, k, axis)
        return jnp.where(mine, lax.dynamic_update_slice_in_dim(block, part, offset, axis), block)


def _summa(panels: _Panels, a: Array, b: Array) -> Array:
    def add(k: Array, total: Array) -> Array:
        return total + _LOCAL.matmul(panels.fetch(a, k, 1), panels.fetch(b, k, 0))

    return lax.fori_loop(0, panels.count, add, jnp.zeros_like(a))


def _gauss_jordan(panels: _Panels, a: Array) -> Array:
    """Invert in place: each eliminated block column is replaced by that of the inverse."""

    def eliminate(k: Array, a: Array) -> Array:
        row, column = panels.fetch(a, k, 0), panels.fetch(a, k, 1)
        row = _LOCAL.matmul(panels.invert_pivot(a, k), panels.store(row, k, 1, jnp.eye(panels.width, dtype=a.dtype)))
        a = panels.store(a, k, 1, jnp.zeros_like(column)) - _LOCAL.matmul(column, row)
        return panels.store(a, k, 0, row)

    return lax.fori_loop(0, panels.count, eliminate, a)
