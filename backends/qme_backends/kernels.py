"""The optional half of an adapter: kernels that a library may have faster than their generic defaults."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
Solver: TypeAlias = Callable[[Array], Array]


class Kernels:
    """Each default is right on any Array API library. An override changes the speed and nothing else."""

    xp: Any
    asarray: Callable[..., Array]
    to_host: Callable[[Array], np.ndarray]
    on_host: Callable[..., Any]

    def matmul(self, a: Array, b: Array) -> Array:
        """a b, at the full precision of the dtype."""
        return a @ b

    def lower_matmul(self, lower: Array, b: Array) -> Array:
        """The product with a lower triangular matrix."""
        return self.matmul(lower, b)

    def adjoint(self, a: Array) -> Array:
        return self.xp.conj(a).mT if self.xp.isdtype(a.dtype, "complex floating") else a.mT

    def gram(self, a: Array) -> Array:
        """aᴴ a."""
        return self.matmul(self.adjoint(a), a)

    def norm(self, a: Array) -> Array:
        """The Frobenius norm, with no guard against overflow."""
        return self.xp.sqrt(self.xp.sum(self.xp.abs(a) ** 2, axis=(-2, -1)))

    def norm_inf(self, a: Array) -> Array:
        return self.largest(self.row_sums(self.xp.abs(a)))

    def row_sums(self, a: Array) -> Array:
        return self.xp.sum(a, axis=-1)

    def largest(self, v: Array) -> Array:
        """The maximum along the last axis."""
        return self.xp.max(v, axis=-1)

    def select(self, condition: Array, x: Array, y: Array) -> Array:
        """`where`, for one scalar a member. One of x and y may be a Python number."""
        return self.xp.where(condition, x, y)

    def stack(self, arrays: list[Array]) -> Array:
        return self.xp.stack(arrays)

    def any(self, flags: Array) -> Array:
        return self.xp.any(flags) if flags.ndim else flags

    def power_of_two(self, x: Array) -> Array:
        """An exact power of two in (x / 2, x] up to rounding, or 1 where x is not a positive normal number."""
        xp = self.xp
        usable = (x >= xp.finfo(x.dtype).smallest_normal) & xp.isfinite(x)
        return self._floor_power(xp.where(usable, x, 1.0))

    def _floor_power(self, x: Array) -> Array:
        return 2.0 ** self.xp.floor(self.xp.log2(x))

    def inv(self, a: Array) -> Array:
        return self._despite_failures(self.xp.linalg.inv, a)

    def inverse_cholesky(self, a: Array) -> Array:
        """L⁻¹, where L is lower triangular and L Lᴴ = a."""
        return self.xp.tril(self.inv(self._despite_failures(self.xp.linalg.cholesky, a)))

    def qr(self, a: Array) -> tuple[Array, Array]:
        """The thin QR factors of a tall matrix."""
        return self.xp.linalg.qr(a)

    def eigh(self, a: Array) -> tuple[Array, Array]:
        """Ascending eigenvalues and orthonormal eigenvectors of one Hermitian matrix."""
        return self.xp.linalg.eigh(a)

    def eig(self, a: Array) -> tuple[Array, Array]:
        """Complex eigenvalues and right eigenvectors. Few devices have this, so the host does it."""
        values, vectors = np.linalg.eig(host := self.to_host(a))
        dtype = np.result_type(host.dtype, np.complex64)
        return self.asarray(values.astype(dtype)), self.asarray(vectors.astype(dtype))

    def eigvals(self, a: Array) -> Array:
        """The complex eigenvalues of finite matrices, in traced code too."""
        like = self.xp.astype(a[..., 0], self.xp.result_type(a.dtype, self.xp.complex64))
        return self.on_host(np.linalg.eigvals, like, a)

    def lift(self, a: Array) -> Array:
        """`a`, changed far below rounding so that its inverse has no subnormal entries, where those are slow."""
        return a

    def unlift(self, a: Array) -> Array:
        """A result of lifted matrices, with zeros where it holds nothing but the lift."""
        return a

    def _despite_failures(self, function: Callable[..., Array], *stacks: Array) -> Array:
        """Call a routine that raises for a whole stack; halve the stack until the culprits stand alone."""
        xp, like = self.xp, stacks[-1]
        try:
            return function(*stacks)
        except Exception as error:
            # The standard names no exception, but libraries follow NumPy's name for it.
            if "LinAlgError" not in type(error).__name__:
                raise
        count = int(np.prod(like.shape[:-2]))
        if count == 1:
            return xp.full_like(like, np.nan)
        flat = [xp.reshape(stack, (count, *stack.shape[-2:])) for stack in stacks]
        halves = (slice(0, count // 2), slice(count // 2, count))
        parts = [self._despite_failures(function, *(stack[half, ...] for stack in flat)) for half in halves]
        return xp.reshape(xp.concat(parts), like.shape)
