"""Products and inverses of matrices that are spread over a 2-D JAX mesh, one panel at a time.

Under `shard_map` each device sees its own block, and at each step is sent one thin panel of the others.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from .jax import JaxBackend
from .trees import Array

LOCAL = JaxBackend()  # for work within one device

_ROWS = 0
_COLUMNS = 1


def panel_count(mesh: Mesh) -> int:
    """The fewest panels of which each lies within one block row and one block column."""
    return math.lcm(*mesh.axis_sizes)


@partial(jax.jit, static_argnames=("function", "mesh"))
def by_blocks(function: Callable[..., Array], mesh: Mesh, *matrices: Array) -> Array:
    """Run `function` on each device's blocks, with a `Panels` to reach those of the others."""
    n = len(matrices[0])
    count = panel_count(mesh)
    panels = Panels(axis_names=mesh.axis_names, count=count, width=n // count)
    spec = PartitionSpec(*mesh.axis_names)
    on_each_device = jax.shard_map(partial(function, panels), mesh=mesh, in_specs=spec, out_specs=spec)
    return on_each_device(*matrices)


@dataclass(frozen=True)
class Panels:
    """Panel k of a matrix is its k-th group of `width` rows or columns."""

    axis_names: tuple[str, str]
    count: int
    width: int

    def _locate(self, block: Array, k: Array, axis: int) -> tuple[Array, Array]:
        """Whether panel k crosses this device's block, and where it starts in the blocks that it crosses."""
        owner, offset = jnp.divmod(k * self.width, block.shape[axis])
        return lax.axis_index(self.axis_names[axis]) == owner, offset

    def fetch(self, block: Array, k: Array, axis: int) -> Array:
        """The part of panel k that is in line with this device."""
        is_mine, offset = self._locate(block, k, axis)
        part = lax.dynamic_slice_in_dim(block, offset, self.width, axis)
        # The others add zeros, so the sum is a broadcast from the owner.
        return lax.psum(jnp.where(is_mine, part, 0), self.axis_names[axis])

    def store(self, block: Array, k: Array, axis: int, part: Array) -> Array:
        """`block`, with `part` in place of its share of panel k, if it has one."""
        is_mine, offset = self._locate(block, k, axis)
        updated = lax.dynamic_update_slice_in_dim(block, part, offset, axis)
        return jnp.where(is_mine, updated, block)

    def invert_pivot(self, block: Array, k: Array) -> Array:
        """The inverse of diagonal block k. Only its owner computes it: devices on one host would compete."""
        rows_are_mine, top = self._locate(block, k, _ROWS)
        columns_are_mine, left = self._locate(block, k, _COLUMNS)
        pivot = lax.dynamic_slice(block, (top, left), (self.width, self.width))
        inverse = lax.cond(rows_are_mine & columns_are_mine, LOCAL.inv, jnp.zeros_like, pivot)
        return lax.psum(inverse, self.axis_names)


def summa(panels: Panels, a: Array, b: Array) -> Array:
    """a b, as the sum over k of column panel k of a times row panel k of b."""

    def add(k: Array, total: Array) -> Array:
        column = panels.fetch(a, k, _COLUMNS)
        row = panels.fetch(b, k, _ROWS)
        return total + LOCAL.matmul(column, row)

    return lax.fori_loop(0, panels.count, add, jnp.zeros_like(a))


def gauss_jordan(panels: Panels, a: Array) -> Array:
    """Invert in place: each eliminated block column is replaced by that of the inverse."""

    def eliminate(k: Array, a: Array) -> Array:
        row = panels.fetch(a, k, _ROWS)
        column = panels.fetch(a, k, _COLUMNS)
        pivot_inverse = panels.invert_pivot(a, k)

        # Block column k of the identity takes the place of that of a, in the pivot row and then in the others.
        row = panels.store(row, k, _COLUMNS, jnp.eye(panels.width, dtype=a.dtype))
        row = LOCAL.matmul(pivot_inverse, row)
        a = panels.store(a, k, _COLUMNS, jnp.zeros_like(column))
        a = a - LOCAL.matmul(column, row)
        return panels.store(a, k, _ROWS, row)

    return lax.fori_loop(0, panels.count, eliminate, a)
