"""JAX: its devices, and linear algebra at full precision. Control flow and derivatives are in `jax_tracing`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .core import Backend
from .device import has_subnormal_bits
from .jax_eigenvalues import eigvals
from .jax_tracing import JaxTracing
from .kernels import Array, Solver
from .memory import free_host_memory

# On the CPU, a LAPACK call for a stack takes a thread of XLA's pool, and there it waits for the others. So as many
# calls at once as there are cores wait for ever. That happens with JAX 0.10.2, and not with 0.11.2.
_SOLVES_CAN_DEADLOCK = jax.__version_info__ < (0, 11, 2)


@dataclass(frozen=True)
class JaxBackend(JaxTracing):
    """JAX's arrays and tracers. With neither `device` nor `spread`, JAX chooses where they go."""

    xp: Any = jnp
    spread: tuple[Any, ...] = ()  # the devices of a sharded operand

    takes_host_arrays = True

    @classmethod
    def holding(cls, array: Array) -> "JaxBackend":
        """The adapter that makes new arrays where `array` is bound to live, if that is one device."""
        unbound = cls()
        devices = unbound.placement(array)
        if devices is None:
            return unbound
        if len(devices) == 1:
            return cls(device=devices[0])
        return cls(spread=tuple(devices))

    # The core

    def factor(self, a: Array) -> Solver:
        lu, _, permutation = lax.linalg.lu(a)

        def solve(b: Array) -> Array:
            x = jnp.take_along_axis(b, permutation[..., None], axis=-2, mode="promise_in_bounds")
            x = lax.linalg.triangular_solve(lu, x, left_side=True, lower=True, unit_diagonal=True)
            return lax.linalg.triangular_solve(lu, x, left_side=True, lower=False)

        return solve

    @contextmanager
    def scope(self) -> Iterator[None]:
        # The algorithms rely on the Array API's promotion and broadcasting, whatever the caller has chosen.
        on_device = nullcontext() if self.device is None else jax.default_device(self.device)
        with on_device, jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):  # noqa: SIM117
            # NaN and inf are values here, as they mark what is not known yet.
            with jax.debug_nans(False), jax.debug_infs(False), super().scope():
                yield

    def to_host(self, x: Array) -> np.ndarray:
        if not (x.is_fully_addressable or x.is_fully_replicated):  # other processes hold parts of it
            from jax.experimental.multihost_utils import process_allgather

            x = process_allgather(x, tiled=True)
        return np.asarray(x)

    def after(self, x: Array, earlier: Array) -> Array:
        if not _SOLVES_CAN_DEADLOCK:
            return x
        # XLA drops a barrier before it schedules, so the dependence has to be on a value.
        entry = self.detach(earlier[..., :1, :1])
        never = jnp.isnan(entry) & (entry == 0)
        return jnp.where(never, 0, x)

    # New arrays. `scope` has made the adapter's device the default one.

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        if dtype is not None:
            dtype = jax.dtypes.canonicalize_dtype(dtype)  # without x64, asking for a double would warn
        return self.place(jnp.asarray(x, dtype=dtype))

    def kept(self, make: Callable[[int], np.ndarray], n: int, dtype: Any) -> Array:
        return jnp.asarray(make(n), dtype)  # a constant of the compiled program

    def full(self, shape: tuple[int, ...], value: complex, dtype: Any) -> Array:
        return jnp.full(shape, value, dtype)

    def eye(self, n: int, dtype: Any) -> Array:
        return jnp.eye(n, dtype=dtype)

    def arange(self, n: int) -> Array:
        return jnp.arange(n)

    def put(self, whole: Array, index: tuple[slice, ...], values: Array) -> Array:
        corner = [0 if part.start is None else part.start for part in index]
        return _overwritten(whole, values, corner + [0] * (whole.ndim - len(index)))

    # The device

    def _own_device(self) -> Any:
        """A device on which the work will run."""
        if self.device is not None:
            return self.device
        if len(self.spread) > 0:
            return self.spread[0]
        default = jax.config.jax_default_device
        if default is None or isinstance(default, str):  # unset, or the name of a platform
            return jax.local_devices(backend=default)[0]
        return default

    def _is_on_tpu(self) -> bool:
        """A TPU has no LU in double precision, even with x64 on, and no nonsymmetric eigenvalues."""
        return self._own_device().platform == "tpu"

    def default_float(self) -> Any:
        return np.dtype(np.float64 if self.has_double() else np.float32)

    def has_double(self) -> bool:
        x64_is_on = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
        return x64_is_on and not self._is_on_tpu()

    def prefer_double(self) -> None:
        if not self._is_on_tpu():
            jax.config.update("jax_enable_x64", True)

    def flushes(self, dtype: Any) -> bool:
        return True  # on a CPU and a TPU; and a program that is exported may meet either

    def subnormals(self, x: Array) -> Array:
        bits = lax.bitcast_convert_type(x, np.dtype(f"i{x.dtype.itemsize}"))
        return has_subnormal_bits(bits, np.finfo(x.dtype))

    def place(self, x: Array) -> Array:
        if self.device is None or not self.can_read(x):
            return x
        return jax.device_put(x, self.device)

    def placement(self, x: Array) -> Any:
        if isinstance(x, jax.core.Tracer) or not x.committed:
            return None
        return sorted(x.devices(), key=lambda device: device.id)

    def wait(self, x: Array) -> None:
        x.block_until_ready()

    def describe(self) -> str:
        device = self._own_device()
        return f"{device.device_kind} ({device})"

    def free_memory(self) -> float:
        if len(self.spread) > 0:
            return free_memory_of(self.spread)
        return free_memory_of([self._own_device()])

    def is_out_of_memory(self, error: Exception) -> bool:
        return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)

    def stepwise(self) -> Backend:
        return StepwiseJaxBackend(device=self.device, spread=self.spread)

    # Kernels

    def matmul(self, a: Array, b: Array) -> Array:
        # The default for float32 is TF32 on a GPU, and bfloat16 on a TPU.
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)

    def _floor_power(self, x: Array) -> Array:
        # Clearing the fraction is exact on every device, which pow is not.
        integer = np.dtype(f"i{x.dtype.itemsize}")
        fraction_bits = jnp.finfo(x.dtype).nmant
        exponent = lax.bitcast_convert_type(x, integer) >> fraction_bits
        return lax.bitcast_convert_type(exponent << fraction_bits, x.dtype)

    def inv(self, a: Array) -> Array:
        solve = self.factor(a)
        return solve(self._identity_like(a))

    def inverse_cholesky(self, a: Array) -> Array:
        lower = lax.linalg.cholesky(a, symmetrize_input=False)
        return lax.linalg.triangular_solve(lower, self._identity_like(a), left_side=True, lower=True)

    def _identity_like(self, a: Array) -> Array:
        return jnp.broadcast_to(self.eye(a.shape[-1], a.dtype), a.shape)

    def eigvals(self, a: Array) -> Array:
        if self._is_on_tpu():
            return super().eigvals(a)
        return eigvals(lax.stop_gradient(a))


@dataclass(frozen=True)
class StepwiseJaxBackend(JaxBackend):
    """JAX one operation at a time."""

    run = Backend.run


@partial(jax.jit, donate_argnames="whole")
def _overwritten(whole: Array, values: Array, corner: list[int]) -> Array:
    return lax.dynamic_update_slice(whole, values, corner)


def free_memory_of(devices: Sequence[Any]) -> float:
    """Bytes on all the devices together. Work is spread evenly, so the fullest one decides."""
    free = []
    for device in devices:
        if device.process_index != jax.process_index():
            continue  # only its own process can ask it
        statistics = device.memory_stats()
        if statistics is None or "bytes_limit" not in statistics:
            # Devices that report nothing share their host's memory.
            processes = {other.process_index for other in devices}
            return free_host_memory() * len(processes)
        free.append(statistics["bytes_limit"] - statistics["bytes_in_use"])
    return min(free) * len(devices)
