"""Optional operations that a library may have faster than their generic defaults."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
Solver: TypeAlias = Callable[[Array], Array]

BLAS_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}  # by the character of a NumPy dtype


class Kernels:
    """Each default is right on any Array API library. An override changes the speed and nothing else."""

    # What the defaults need of the rest of the adapter.
    xp: Any
    asarray: Callable[..., Array]
    to_host: Callable[[Array], np.ndarray]
    on_host: Callable[..., Any]

    # Products

    def matmul(self, a: Array, b: Array) -> Array:
        """a b, at the full precision of the dtype."""
        return a @ b

    def lower_matmul(self, lower: Array, b: Array) -> Array:
        """The product `lower` b, where `lower` has zeros above its diagonal."""
        return self.matmul(lower, b)

    def adjoint(self, a: Array) -> Array:
        """aᴴ, which may be a view of a."""
        if self.xp.isdtype(a.dtype, "complex floating"):
            return self.xp.conj(a).mT
        return a.mT

    def gram(self, a: Array) -> Array:
        """aᴴ a, with both triangles filled."""
        return self.matmul(self.adjoint(a), a)

    # Reductions

    def norm(self, a: Array) -> Array:
        """The Frobenius norm of each member, with no guard against overflow."""
        xp = self.xp
        return xp.sqrt(xp.sum(xp.abs(a) ** 2, axis=(-2, -1)))

    def norm_inf(self, a: Array) -> Array:
        """The largest row sum of |a|, for each member."""
        return self.largest(self.row_sums(self.xp.abs(a)))

    def row_sums(self, a: Array) -> Array:
        """The sum along the last axis."""
        return self.xp.sum(a, axis=-1)

    def largest(self, v: Array) -> Array:
        """The maximum along the last axis; NaN if any entry is."""
        return self.xp.max(v, axis=-1)

    def any(self, flags: Array) -> Array:
        """Whether any flag is set, as one boolean that stays on the device."""
        return flags if flags.ndim == 0 else self.xp.any(flags)

    # Small arrays

    def select(self, condition: Array, x: Array, y: Array) -> Array:
        """`where`, for one scalar a member. One of x and y may be a Python number."""
        return self.xp.where(condition, x, y)

    def stack(self, arrays: list[Array]) -> Array:
        """Arrays of one shape, joined along a new first axis."""
        return self.xp.stack(arrays)

    def power_of_two(self, x: Array) -> Array:
        """An exact power of two in (x / 2, x] up to rounding, or 1 where x is not a positive normal number."""
        xp = self.xp
        usable = (x >= xp.finfo(x.dtype).smallest_normal) & xp.isfinite(x)
        return self._floor_power(xp.where(usable, x, 1.0))

    def _floor_power(self, x: Array) -> Array:
        """`power_of_two` of positive normal numbers."""
        return 2.0 ** self.xp.floor(self.xp.log2(x))

    # Factorisations

    def inv(self, a: Array) -> Array:
        """a⁻¹. It is not finite for a singular member."""
        return self._despite_failures(self.xp.linalg.inv, a)

    def inverse_cholesky(self, a: Array) -> Array:
        """L⁻¹, where L is lower triangular and L Lᴴ = a. It is not finite for a member that is not definite."""
        inverse = self.inv(self._despite_failures(self.xp.linalg.cholesky, a))
        return self.xp.tril(inverse)  # pivoting leaves rounding errors above the diagonal

    def qr(self, a: Array) -> tuple[Array, Array]:
        """The thin QR factors of a tall matrix."""
        return self.xp.linalg.qr(a)

    def eigh(self, a: Array) -> tuple[Array, Array]:
        """Ascending eigenvalues and orthonormal eigenvectors of each Hermitian member."""
        return self.xp.linalg.eigh(a)

    def eig(self, a: Array) -> tuple[Array, Array]:
        """Complex eigenvalues and right eigenvectors. Few devices have this, so the host does it."""
        host_copy = self.to_host(a)
        values, vectors = np.linalg.eig(host_copy)
        dtype = np.result_type(host_copy.dtype, np.complex64)
        return self.asarray(values.astype(dtype)), self.asarray(vectors.astype(dtype))

    def eigvals(self, a: Array) -> Array:
        """The complex eigenvalues of finite matrices, in traced code too."""
        dtype = self.xp.result_type(a.dtype, self.xp.complex64)
        like = self.xp.astype(a[..., 0], dtype)
        return self.on_host(np.linalg.eigvals, like, a)

    # The guard against subnormals

    def lift(self, a: Array) -> Array:
        """`a`, changed far below rounding so that its inverse has no subnormal entries, where those are slow."""
        return a

    def unlift(self, a: Array) -> Array:
        """A result of lifted matrices, with zeros where it holds nothing but the lift."""
        return a

    # For the adapters' own use

    def _factor_by_inverse(self, a: Array) -> Solver:
        """`factor` where inverting is what goes well. One correction makes it stable unless a is nearly singular."""
        inverse = self.inv(a)

        def solve(b: Array) -> Array:
            x = self.matmul(inverse, b)
            correction = self.matmul(inverse, b - self.matmul(a, x))
            return x + correction

        return solve

    def _despite_failures(self, function: Callable[..., Array], *stacks: Array) -> Array:
        """Call a routine that raises for a whole stack; halve the stack until the culprits stand alone.

        The routine's result has the shape of its last operand.
        """
        try:
            return function(*stacks)
        except Exception as error:
            # The standard names no exception, but libraries follow NumPy's name for it.
            if "LinAlgError" not in type(error).__name__:
                raise

        xp = self.xp
        like = stacks[-1]
        count = math.prod(like.shape[:-2])
        if count == 1:
            return xp.full_like(like, np.nan)
        flat = [xp.reshape(stack, (count, *stack.shape[-2:])) for stack in stacks]
        results = []
        for half in (slice(0, count // 2), slice(count // 2, count)):
            operands = [stack[half, ...] for stack in flat]
            results.append(self._despite_failures(function, *operands))
        return xp.reshape(xp.concat(results), like.shape)
