"""JAX with each matrix spread over a 2-D mesh, one block to a device.

XLA partitions elementwise work and thin products by itself, but it gathers whole matrices to factor them, and
whole block rows to multiply them. So those two run by panels, in `jax_panels`.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from .core import Solver, T
from .device import DeviceInfo
from .jax import JaxBackend, free_memory_of
from .jax_panels import LOCAL, by_blocks, gauss_jordan, panel_count, summa
from .jax_sharding import forget_sharding
from .trees import Array


@dataclass(frozen=True)
class MeshBackend(JaxBackend):
    """Elimination pivots within blocks only. M-matrices and definite matrices need no more than that."""

    mesh: Any = None

    def __post_init__(self) -> None:
        if len(self.mesh.axis_names) != 2:
            raise ValueError(f"mesh must have two axes, for rows and columns; got shape {dict(self.mesh.shape)}")

    @property
    def device_info(self) -> DeviceInfo:
        free_memory = partial(free_memory_of, list(self.mesh.devices.flat))
        return super().device_info._replace(location=self.mesh, check_shape=self._check_shape, free_memory=free_memory)

    def factor(self, a: Array) -> Solver:
        return self._factor_by_inverse(a)

    def run(self, function: Callable[..., T], static: Any, *operands: Any) -> T:
        if isinstance(static, Hashable):
            return _compiled(function, self, static, *operands)
        inner = self._automatic()
        with jax.set_mesh(inner.mesh):
            results = function(inner, static, *jax.tree.map(inner._place, operands))
        return jax.tree.map(self._place, results)

    def _check_shape(self, n: int, batch: tuple[int, ...]) -> None:
        if len(batch) > 0:
            raise ValueError(f"mesh spreads one problem, not a batch of shape {batch}; shard a stack without mesh=")
        missing = -n % panel_count(self.mesh)
        if missing > 0:
            raise ValueError(
                f"mesh has shape {self.mesh.axis_sizes}, which does not divide n = {n}. Use a mesh that does, or pad "
                f"to n = {n + missing} with zeros in A and C and an identity block in B"
            )

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        if isinstance(x, np.ndarray) and self._is_spread(x) and self.can_read():
            # Each device is sent its own block only.
            return jax.make_array_from_callback(x.shape, self._sharding(x), lambda block: np.asarray(x[block], dtype))
        return LOCAL.asarray(x, dtype)

    def _place(self, x: Array) -> Array:
        if not self.can_read(x):
            return x
        return jax.device_put(x, self._sharding(x))

    def matmul(self, a: Array, b: Array) -> Array:
        if self._is_spread(a) and self._is_spread(b):
            return by_blocks(summa, self.mesh, a, b)
        return super().matmul(a, b)

    def inv(self, a: Array) -> Array:
        return by_blocks(gauss_jordan, self.mesh, a)

    # Layout

    def _is_spread(self, x: Array) -> bool:
        """Whether x is a square matrix that the mesh divides. Every device has a whole copy of anything else."""
        if x.ndim != 2:
            return False
        rows, columns = x.shape
        return rows == columns and rows % panel_count(self.mesh) == 0

    def _sharding(self, x: Array) -> NamedSharding:
        spec = PartitionSpec(*self.mesh.axis_names) if self._is_spread(x) else PartitionSpec()
        return NamedSharding(self.mesh, spec)

    def _automatic(self) -> "MeshBackend":
        """The same devices, with the layout of intermediate results left to the compiler."""
        mesh = Mesh(self.mesh.devices, self.mesh.axis_names, axis_types=(AxisType.Auto, AxisType.Auto))
        return replace(self, mesh=mesh)


@partial(jax.jit, static_argnames=("function", "backend", "static"))
def _compiled(function: Callable[..., T], backend: MeshBackend, static: Any, *operands: Any) -> T:
    inner = backend._automatic()

    def spread(x: Array) -> Array:
        return lax.with_sharding_constraint(forget_sharding(x), inner._sharding(x))

    def make_explicit(x: Array) -> Array:
        return jax.sharding.reshard(x, backend._sharding(x))

    with jax.sharding.use_abstract_mesh(inner.mesh.abstract_mesh):
        operands = jax.tree.map(spread, operands)
        results = function(inner, static, *operands)
        results = jax.tree.map(spread, results)
    if len(backend.mesh.explicit_axes) == 0:
        return results
    return jax.tree.map(make_explicit, results)
