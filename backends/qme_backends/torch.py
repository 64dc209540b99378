"""PyTorch: a reusable LU, and implicit derivatives of any order in place of autograd through the iteration."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from .core import SMALL_ORDER, Backend, Solver
from .device import DeviceInfo, has_subnormal_bits
from .memory import free_host_memory
from .torch_autograd import Implicit, LinearSolve, System, is_tracked
from .torch_kernels import anywhere, is_out_of_memory, lu_solve, namespace
from .torch_precision import full_precision
from .trees import Array

_INTEGERS = {torch.float32: torch.int32, torch.float64: torch.int64}
_FORMATS: dict[Any, np.finfo] = {torch.float32: np.finfo(np.float32), torch.float64: np.finfo(np.float64)}
_POOLED = ("cuda", "xpu")  # devices whose modules have the same functions


@dataclass(frozen=True)
class TorchBackend(Backend):
    """PyTorch's dense tensors on one device."""

    @classmethod
    def holding(cls, xp: Any, tensor: Array) -> "TorchBackend":
        """The adapter for the device of `tensor`."""
        if tensor.layout != torch.strided:
            raise TypeError("sparse tensors are not taken; call .to_dense(), or pass SciPy sparse arrays")
        constant = tensor.detach()  # most transforms wrap the result of any operation, even on a tensor from outside
        if torch.func.debug_unwrap(constant) is not constant:
            raise TypeError(
                "torch.func's transforms are not supported, as a solve reads values. Use torch.autograd for "
                "derivatives, and a leading batch axis in place of vmap"
            )
        return cls(namespace(xp), tensor.device)

    @property
    def device_info(self) -> DeviceInfo:
        kind = self.device.type
        has_double = torch.xpu.get_device_properties(self.device).has_fp64 if kind == "xpu" else kind != "mps"
        # `torch.set_flush_denormal` reaches Python's own arithmetic too.
        flushes = sys.float_info.min / 2 == 0 if kind == "cpu" else kind != "cuda"
        return DeviceInfo(
            describe=self._describe,
            default_float=torch.get_default_dtype() if has_double else torch.float32,
            has_double=has_double,
            reads_stall=kind != "cpu",
            location=self.device,
            flushes_single=flushes,
            flushes_double=flushes,
            subnormals=_subnormals,
            free_memory=self._free_memory,
            is_out_of_memory=is_out_of_memory,
        )

    def _describe(self) -> str:
        if self.device.type in _POOLED:
            return getattr(torch, self.device.type).get_device_name(self.device)
        return str(self.device)

    def _free_memory(self) -> float:
        if self.device.type == "mps":
            return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
        if self.device.type not in _POOLED:
            return free_host_memory() if self.device.type == "cpu" else math.inf
        module = getattr(torch, self.device.type)
        cached = module.memory_reserved(self.device) - module.memory_allocated(self.device)
        unclaimed, _total = module.mem_get_info(self.device)
        return unclaimed + cached

    def factor(self, a: Array) -> Solver:
        lu, pivots, _ = anywhere(torch.linalg.lu_factor_ex, a)  # a zero pivot makes the solution not finite
        return lambda b: lu_solve(lu, pivots, b)

    def eigvals(self, a: Array) -> Array:
        """A GPU takes one matrix at a time, so a stack of small ones goes to the CPU."""
        if a.ndim > 2 and a.shape[-1] <= SMALL_ORDER:
            return torch.linalg.eigvals(a.detach().cpu()).to(a.device)
        return anywhere(torch.linalg.eigvals, a.detach())

    def with_derivative(
        self, function: Callable[..., Any], rule: Callable[..., Any], inputs: Sequence[Array], fixed: Any
    ) -> Any:
        if not any(is_tracked(x) for x in inputs):
            with torch.no_grad():
                return function(inputs, fixed)
        constants = tuple(x.detach() for x in inputs)
        with torch.no_grad():
            values, extras = function(constants, fixed)

        # Autograd takes tensors only, so a value that is None is left out, and put back afterwards.
        def with_nones(tensors: Sequence[Array]) -> tuple[Array | None, ...]:
            remaining = iter(tensors)
            return tuple(None if value is None else next(remaining) for value in values)

        def push(inputs: Sequence[Array], tangents: Sequence[Array], outputs: Sequence[Array]) -> list[Array]:
            return _without_nones(rule(inputs, tangents, with_nones(outputs), extras))

        outputs = Implicit.apply(_without_nones(values), push, *inputs)
        return with_nones(outputs), extras

    def linear_solve(self, operator: Any, b: Array, solve: Solver, solve_transposed: Solver) -> Array:
        def solve_adjoint(b: Array) -> Array:
            return solve_transposed(b.conj()).conj()

        system = System(operator=operator.func, solve=solve, solve_adjoint=solve_adjoint)
        return LinearSolve.apply(system, b, *operator.args)

    def detach(self, x: Array) -> Array:
        return x.detach() if is_tracked(x) else x

    @contextmanager
    def scope(self) -> Iterator[None]:
        with full_precision(self.device), super().scope():
            yield

    def to_host(self, x: Array) -> np.ndarray:
        return x.numpy(force=True)

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        if isinstance(x, np.ndarray):
            x = np.array(x)  # a tensor cannot share memory that is read-only or has negative strides
        with torch.inference_mode(False):  # a kept constant may later meet autograd
            return torch.as_tensor(x, dtype=dtype, device=self.device)

    # Unlike the plain factorisations, the _ex forms do not wait to look for a failure.

    def inv(self, a: Array) -> Array:
        inverse, info = anywhere(torch.linalg.inv_ex, a)
        return _nan_unless(info == 0, inverse)

    def inverse_cholesky(self, a: Array) -> Array:
        lower, info = anywhere(torch.linalg.cholesky_ex, a)
        identity = torch.eye(a.shape[-1], dtype=a.dtype, device=a.device)
        inverse = anywhere(torch.linalg.solve_triangular, lower, identity.expand_as(a), upper=False)
        return _nan_unless(info == 0, inverse)


def _subnormals(x: Array) -> Array:
    bits = x.detach().resolve_neg().view(_INTEGERS[x.dtype])
    return has_subnormal_bits(bits, _FORMATS[x.dtype])


def _nan_unless(sound: Array, x: Array) -> Array:
    return torch.where(sound[..., None, None], x, math.nan)


def _without_nones(values: Sequence[Array | None]) -> list[Array]:
    return [value for value in values if value is not None]
