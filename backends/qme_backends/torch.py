"""PyTorch: a reusable LU, and implicit derivatives of any order in place of autograd through the iteration."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from .core import Backend
from .kernels import Array, Solver
from .memory import free_host_memory
from .torch_autograd import Implicit, LinearSolve, System, is_tracked


@dataclass(frozen=True)
class TorchBackend(Backend):
    """PyTorch's dense tensors on one device."""

    @classmethod
    def holding(cls, xp: Any, tensor: Array) -> "TorchBackend":
        """The adapter for the device of `tensor`."""
        if tensor.layout != torch.strided:
            raise TypeError("sparse tensors are not taken; call .to_dense(), or pass SciPy sparse arrays")
        return cls(xp, tensor.device)

    # The core

    def factor(self, a: Array) -> Solver:
        lu, pivots, _ = torch.linalg.lu_factor_ex(a)  # a zero pivot makes the solution not finite
        return lambda b: torch.linalg.lu_solve(lu, pivots, b)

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

    def to_host(self, x: Array) -> np.ndarray:
        return x.numpy(force=True)

    # The device

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        if isinstance(x, np.ndarray):
            x = np.array(x)  # a tensor cannot share memory that is read-only or has negative strides
        with torch.inference_mode(False):  # a kept constant may later meet autograd
            return torch.as_tensor(x, dtype=dtype, device=self.device)

    def prefer_double(self) -> None:
        torch.set_default_dtype(torch.float64)

    def wait(self, x: Array) -> None:
        if x.is_cuda:
            torch.cuda.synchronize(self.device)

    def describe(self) -> str:
        if self.device.type == "cuda":
            return torch.cuda.get_device_name(self.device)
        return str(self.device)

    def free_memory(self) -> float:
        if self.device.type != "cuda":
            return free_host_memory()
        cached = torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
        unclaimed, _total = torch.cuda.mem_get_info(self.device)
        return unclaimed + cached

    def is_out_of_memory(self, error: Exception) -> bool:
        # The CPU's allocator raises a plain RuntimeError.
        return isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in str(error)

    # Kernels and transformations

    def norm(self, a: Array) -> Array:
        return torch.linalg.matrix_norm(a)

    def gradient(self, function: Callable[[Array], Array], x: Array) -> Array:
        leaf = x.detach().requires_grad_()
        (gradient,) = torch.autograd.grad(function(leaf), leaf)
        return gradient


def _without_nones(values: Sequence[Array | None]) -> list[Array]:
    return [value for value in values if value is not None]
