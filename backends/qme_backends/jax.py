"""JAX: its devices, and linear algebra at full precision. Control flow and derivatives are in `jax_tracing`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .core import Solver
from .device import DeviceInfo, has_subnormal_bits
from .jax_primitives import eigvals
from .jax_tracing import JaxTracing, register_result_classes
from .memory import free_host_memory
from .trees import Array

# On the CPU, a LAPACK call for a stack takes a thread of XLA's pool, and there it waits for the others. So as many
# calls at once as there are cores wait for ever. That happens with JAX 0.10.2, and not with 0.11.2.
_SOLVES_CAN_DEADLOCK = jax.__version_info__ < (0, 11, 2)


@dataclass(frozen=True)
class JaxBackend(JaxTracing):
    """JAX's arrays and tracers. With neither `device` nor `spread`, JAX chooses where they go."""

    xp: Any = jnp
    spread: tuple[Any, ...] = ()  # the devices of a sharded operand
    is_inner: bool = False  # whether it serves within a program of `run`

    @classmethod
    def holding(cls, array: Array) -> "JaxBackend":
        """The adapter that makes new arrays where `array` is bound to live, if that is one device."""
        if isinstance(array, jax.core.Tracer) or not array.committed:
            return JaxBackend()
        devices = sorted(array.devices(), key=lambda device: device.id)
        if len(devices) == 1:
            return JaxBackend(device=devices[0])
        return JaxBackend(spread=tuple(devices))

    @property
    def device_info(self) -> DeviceInfo:
        x64_is_on = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
        has_double = x64_is_on and not self._is_on_tpu()
        devices = list(self.spread) if self.device is None else [self.device]
        return DeviceInfo(
            describe=lambda: f"{self._own_device().device_kind} ({self._own_device()})",
            default_float=np.dtype(np.float64 if has_double else np.float32),
            has_double=has_double,
            reads_stall=False,  # a compiled loop tests its flags on the device
            takes_host_arrays=True,
            location=devices if len(devices) > 0 else None,
            place=self._place,
            # A CPU and a TPU flush both, and a program that is exported may meet either.
            flushes_single=True,
            flushes_double=True,
            subnormals=_subnormals,
            free_memory=lambda: free_memory_of(devices if len(devices) > 0 else [self._own_device()]),
            is_out_of_memory=lambda error: isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error),
        )

    def _place(self, x: Array) -> Array:
        if self.device is None or not self.can_read(x):
            return x
        return jax.device_put(x, self.device)

    def factor(self, a: Array) -> Solver:
        lu, _, permutation = lax.linalg.lu(a)

        def solve(b: Array) -> Array:
            x = jnp.take_along_axis(b, permutation[..., None], axis=-2, mode="promise_in_bounds")
            x = lax.linalg.triangular_solve(lu, x, left_side=True, lower=True, unit_diagonal=True)
            return lax.linalg.triangular_solve(lu, x, left_side=True, lower=False)

        return _one_at_a_time(solve, lu) if _SOLVES_CAN_DEADLOCK else solve

    @contextmanager
    def scope(self) -> Iterator[None]:
        register_result_classes()
        # The algorithms rely on the Array API's promotion and broadcasting, whatever the caller has chosen.
        on_device = nullcontext() if self.device is None else jax.default_device(self.device)
        with on_device, jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):  # noqa: SIM117
            # NaN and inf are values here, as they mark what is not known yet.
            with jax.debug_nans(False), jax.debug_infs(False), super().scope():
                yield

    def to_host(self, x: Array) -> np.ndarray:
        if isinstance(x, jax.core.Tracer):
            raise TypeError("a traced array has no values")
        if not (x.is_fully_addressable or x.is_fully_replicated):  # other processes hold parts of it
            from jax.experimental.multihost_utils import process_allgather

            x = process_allgather(x, tiled=True)
        return np.asarray(x)

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        if dtype is not None:
            dtype = jax.dtypes.canonicalize_dtype(dtype)  # without x64, asking for a double would warn
        return self._place(jnp.asarray(x, dtype=dtype))

    def put(self, whole: Array, index: tuple[slice, ...], values: Array) -> Array:
        corner = [0 if part.start is None else part.start for part in index]
        return _overwritten(whole, values, corner + [0] * (whole.ndim - len(index)))

    def _within_a_program(self) -> "JaxBackend":
        # A compiled program runs where its operands are, so its new arrays need no device.
        return replace(self, device=None, spread=self.spread if self.device is None else (self.device,), is_inner=True)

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

    def matmul(self, a: Array, b: Array) -> Array:
        # The default for float32 is TF32 on a GPU, and bfloat16 on a TPU.
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)

    def inv(self, a: Array) -> Array:
        solve = self.factor(a)
        return solve(self._identity_like(a))

    def inverse_cholesky(self, a: Array) -> Array:
        lower = lax.linalg.cholesky(a, symmetrize_input=False)
        return lax.linalg.triangular_solve(lower, self._identity_like(a), left_side=True, lower=True)

    def _identity_like(self, a: Array) -> Array:
        return jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=a.dtype), a.shape)

    def eigvals(self, a: Array) -> Array:
        if self._is_on_tpu():
            return super().eigvals(a)
        return eigvals(lax.stop_gradient(a))


def _one_at_a_time(solve: Solver, factors: Array) -> Solver:
    """The same solver, with each solve made to wait for the one before it in the same traced code."""
    latest: Array = None

    def solve_in_turn(b: Array) -> Array:
        nonlocal latest
        # A solve within a loop that has ended is out of reach.
        if _trace_of(latest) is not None and _trace_of(latest) in (_trace_of(factors), _trace_of(b)):
            # XLA drops a barrier before it schedules, so the dependence has to be on a value.
            entry = lax.stop_gradient(latest[..., :1, :1])
            never = jnp.isnan(entry) & (entry == 0)
            b = jnp.where(never, 0, b)
        latest = solve(b)
        return latest

    return solve_in_turn


def _trace_of(x: Array) -> Any:
    return getattr(x, "_trace", None)


def _subnormals(x: Array) -> Array:
    bits = lax.bitcast_convert_type(x, np.dtype(f"i{x.dtype.itemsize}"))
    return has_subnormal_bits(bits, np.finfo(x.dtype))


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
