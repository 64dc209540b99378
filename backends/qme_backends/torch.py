"""PyTorch: a reusable LU, and implicit derivatives of any order in place of autograd through the iteration."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from .core import Backend
from .kernels import Array, Solver
from .memory import free_host_memory


@dataclass(frozen=True)
class TorchBackend(Backend):
    @classmethod
    def holding(cls, xp: Any, tensor: Array) -> "TorchBackend":
        if tensor.layout != torch.strided:
            raise TypeError("sparse tensors are not taken; call .to_dense(), or pass SciPy sparse arrays")
        return cls(xp, tensor.device)

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        with torch.inference_mode(False):  # a kept constant may later meet autograd
            return torch.as_tensor(np.array(x) if isinstance(x, np.ndarray) else x, dtype=dtype, device=self.device)

    def to_host(self, x: Array) -> np.ndarray:
        return x.numpy(force=True)

    def wait(self, x: Array) -> None:
        if x.is_cuda:
            torch.cuda.synchronize(self.device)

    def free_memory(self) -> float:
        if self.device.type != "cuda":
            return free_host_memory()
        cached = torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
        return torch.cuda.mem_get_info(self.device)[0] + cached

    def is_out_of_memory(self, error: Exception) -> bool:
        return isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in str(error)

    def factor(self, a: Array) -> Solver:
        lu, pivots, _ = torch.linalg.lu_factor_ex(a)  # a zero pivot makes the solution not finite
        return lambda b: torch.linalg.lu_solve(lu, pivots, b)

    def norm(self, a: Array) -> Array:
        return torch.linalg.matrix_norm(a)

    def gradient(self, function: Callable[[Array], Array], x: Array) -> Array:
        return torch.autograd.grad(function(x := x.detach().requires_grad_()), x)[0]

    def prefer_double(self) -> None:
        torch.set_default_dtype(torch.float64)

    def describe(self) -> str:
        return torch.cuda.get_device_name(self.device) if self.device.type == "cuda" else str(self.device)

    def detach(self, x: Array) -> Array:
        return x.detach() if _is_tracked(x) else x

    def with_derivative(
        self, function: Callable[..., Any], rule: Callable[..., Any], inputs: Sequence[Array], fixed: Any
    ) -> Any:
        if not any(map(_is_tracked, inputs)):
            with torch.no_grad():
                return function(inputs, fixed)
        with torch.no_grad():
            values, extras = function(tuple(x.detach() for x in inputs), fixed)
        present = [x for x in values if x is not None]

        def restore(arrays: Sequence[Array]) -> tuple[Array, ...]:
            remaining = iter(arrays)
            return tuple(None if x is None else next(remaining) for x in values)

        def push(inputs: Sequence[Array], tangents: Sequence[Array], outputs: Sequence[Array]) -> list[Array]:
            return [x for x in rule(inputs, tangents, restore(outputs), extras) if x is not None]

        return restore(_Implicit.apply(present, push, *inputs)), extras

    def linear_solve(self, operator: Any, b: Array, solve: Solver, solve_transposed: Solver) -> Array:
        return _Solve.apply(operator.func, (solve, lambda b: solve_transposed(b.conj()).conj()), 0, b, *operator.args)


def _is_tracked(x: Array) -> bool:
    dual = torch.autograd.forward_ad.unpack_dual(x).tangent is not None
    return dual or (x.requires_grad and torch.is_grad_enabled())


def _pull(outputs: Any, inputs: Sequence[Array | None], cotangents: Any, differentiable: bool) -> list[Array | None]:
    """The gradients for those of `inputs` that are not None."""
    wanted = [x for x in inputs if x is not None]
    found = iter(torch.autograd.grad(outputs, wanted, cotangents, create_graph=differentiable, allow_unused=True))
    return [None if x is None else next(found) for x in inputs]


class _Implicit(torch.autograd.Function):
    """Known values whose tangents are `push` of the inputs' tangents. That is linear, and autograd transposes it."""

    @staticmethod
    def forward(ctx: Any, values: list[Array], push: Callable[..., list[Array]], *inputs: Array) -> tuple[Array, ...]:
        outputs = tuple(x.clone() for x in values)
        ctx.push, ctx.count = push, len(inputs)
        ctx.save_for_backward(*inputs, *outputs)
        ctx.save_for_forward(*inputs, *outputs)
        return outputs

    @staticmethod
    def jvp(ctx: Any, *tangents: Array) -> tuple[Array, ...]:
        return tuple(ctx.push(ctx.saved_tensors[: ctx.count], tangents[2:], ctx.saved_tensors[ctx.count :]))

    @staticmethod
    def backward(ctx: Any, *cotangents: Array) -> tuple[Array | None, ...]:
        saved, differentiable = ctx.saved_tensors, torch.is_grad_enabled()
        inputs, needs = saved[: ctx.count], ctx.needs_input_grad[2:]
        zeros = [x.new_zeros(x.shape).requires_grad_() if need else None for x, need in zip(inputs, needs, strict=True)]
        with torch.enable_grad():
            return None, None, *_pull(ctx.push(inputs, zeros, saved[ctx.count :]), zeros, cotangents, differentiable)


class _Solve(torch.autograd.Function):
    """The solution of `apply(*matrices, x) = b` (side 0), or of the adjoint equation (side 1)."""

    @staticmethod
    def forward(ctx: Any, apply: Any, solvers: tuple[Solver, Solver], side: int, b: Array, *matrices: Array) -> Array:
        x = solvers[side](b).resolve_conj() if b.any() else torch.zeros_like(b)
        ctx.apply_operator, ctx.solvers, ctx.side = apply, solvers, side
        ctx.save_for_backward(x, *matrices)
        return x

    @staticmethod
    def backward(ctx: Any, cotangent: Array) -> tuple[Array | None, ...]:
        (x, *matrices), needs, differentiable = ctx.saved_tensors, ctx.needs_input_grad[4:], torch.is_grad_enabled()
        y = _Solve.apply(ctx.apply_operator, ctx.solvers, 1 - ctx.side, cotangent, *matrices)
        if not any(needs):
            return None, None, None, y, *[None] * len(matrices)
        point, weight = (y, x) if ctx.side else (x, y)
        with torch.enable_grad():
            views = [M.view_as(M) for M in matrices]  # they hide the paths through x and y
            wanted = [M if need else None for M, need in zip(views, needs, strict=True)]
            return None, None, None, y, *_pull(ctx.apply_operator(*views, point), wanted, -weight, differentiable)
