"""The autograd functions behind PyTorch's `with_derivative` and `linear_solve`.

Autograd hands each method one entry for each argument of `forward`, and wants one gradient back for each, with
None for those that are not tensors. Each `backward` is itself differentiable, which gives derivatives of any order.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakValueDictionary

import torch

from .core import Solver
from .torch_precision import full_precision
from .trees import Array


def is_tracked(x: Array) -> bool:
    """Whether a derivative is being taken through x, in forward or in reverse mode."""
    if torch.autograd.forward_ad.unpack_dual(x).tangent is not None:
        return True
    return x.requires_grad and torch.is_grad_enabled()


class Implicit(torch.autograd.Function):
    """Known values whose tangents are `push` of the inputs' tangents. That is linear, and autograd transposes it."""

    @staticmethod
    def forward(ctx: Any, values: list[Array], push: Callable[..., list[Array]], *inputs: Array) -> tuple[Array, ...]:
        outputs = tuple(value.clone() for value in values)
        ctx.push = push
        ctx.input_count = len(inputs)
        ctx.save_for_backward(*inputs, *outputs)
        ctx.save_for_forward(*inputs, *outputs)
        return outputs

    @staticmethod
    def jvp(ctx: Any, *all_tangents: Array) -> tuple[Array, ...]:
        _of_values, _of_push, *tangents = all_tangents
        inputs, outputs = _inputs_and_outputs(ctx)
        return tuple(ctx.push(inputs, tangents, outputs))

    @staticmethod
    def backward(ctx: Any, *cotangents: Array) -> tuple[Array | None, ...]:
        _of_values, _of_push, *needs_gradient = ctx.needs_input_grad
        inputs, outputs = _inputs_and_outputs(ctx)
        higher_order = torch.is_grad_enabled()

        # A linear map has the same derivative everywhere, so it is taken at zero.
        zeros = [
            x.new_zeros(x.shape).requires_grad_() if needed else None
            for x, needed in zip(inputs, needs_gradient, strict=True)
        ]
        with torch.enable_grad(), full_precision(outputs[0].device):
            pushed = ctx.push(inputs, zeros, outputs)
            gradients = _pull(pushed, zeros, cotangents, higher_order=higher_order)
        return None, None, *gradients


def _inputs_and_outputs(ctx: Any) -> tuple[Sequence[Array], Sequence[Array]]:
    saved = ctx.saved_tensors
    return saved[: ctx.input_count], saved[ctx.input_count :]


@dataclass(frozen=True)
class System:
    """The equation `operator(*matrices, x) = b`, or its adjoint."""

    operator: Callable[..., Array]
    solve: Solver
    solve_adjoint: Solver
    is_adjoint: bool = False

    def image(self, matrices: Sequence[Array], x: Array) -> Array:
        """The left side at x, as a function of the matrices."""
        if not self.is_adjoint:
            return self.operator(*matrices, x)
        zero = x.new_zeros(x.shape, requires_grad=True)
        (image,) = _pull(self.operator(*matrices, zero), [zero], x, higher_order=True)
        return image


_SOLVERS: WeakValueDictionary[int, Solver] = WeakValueDictionary()  # an operator can take only numbers and tensors


@torch.library.custom_op("qme_backends::solve", mutates_args=())
def _solve(b: torch.Tensor, solver: int) -> torch.Tensor:
    """As an operator it gets one b at a time, even from `jacobian(vectorize=True)`, so a solver can read values."""
    if not b.any():  # `Implicit.backward` pushes zeros through here
        return torch.zeros_like(b)
    with full_precision(b.device):
        return _SOLVERS[solver](b).resolve_conj()


def _change_of_image(system: System, matrices: Sequence[Array], changes: Sequence[Array], x: Array) -> Array:
    """dL x. Forward mode does not nest, so this is the gradient in y of ⟨y, dL x⟩, which is itself a gradient."""
    with torch.enable_grad(), full_precision(x.device):
        leaves = [M.detach().requires_grad_() for M in matrices]
        y = x.new_zeros(x.shape, requires_grad=True)
        gradients = _pull(system.image(leaves, x.detach()), leaves, y, higher_order=True)
        (change,) = _pull(gradients, [y], changes, higher_order=False)
    return change


class LinearSolve(torch.autograd.Function):
    """The solution x of a `System`."""

    @staticmethod
    def forward(ctx: Any, system: System, b: Array, *matrices: Array) -> Array:
        solve = system.solve_adjoint if system.is_adjoint else system.solve
        _SOLVERS[id(solve)] = solve
        x = _solve(b, id(solve))
        ctx.system = system
        ctx.save_for_backward(x, *matrices)
        ctx.save_for_forward(x, *matrices)
        return x

    @staticmethod
    def jvp(ctx: Any, _of_system: None, db: Array, *changes: Array) -> Array:
        """L dx = db − dL x."""
        x, *matrices = ctx.saved_tensors
        system: System = ctx.system
        if len(matrices) > 0:
            db = db - _change_of_image(system, matrices, changes, x)
        return LinearSolve.apply(system, db, *matrices)

    @staticmethod
    def backward(ctx: Any, cotangent: Array) -> tuple[Array | None, ...]:
        _of_system, _of_b, *needs_gradient = ctx.needs_input_grad
        x, *matrices = ctx.saved_tensors
        system: System = ctx.system
        higher_order = torch.is_grad_enabled()

        # For L x = b, the gradient of b is y = L⁻ᴴ cotangent.
        adjoint = replace(system, is_adjoint=not system.is_adjoint)
        y = LinearSolve.apply(adjoint, cotangent, *matrices)
        if not any(needs_gradient):
            return None, y, *[None] * len(matrices)

        # That of the matrices is the gradient of −⟨y, L x⟩ with x and y held fixed.
        with torch.enable_grad(), full_precision(x.device):
            views = [M.view_as(M) for M in matrices]  # they hide the paths through x and y
            wanted = [view if needed else None for view, needed in zip(views, needs_gradient, strict=True)]
            gradients = _pull(system.image(views, x), wanted, -y, higher_order=higher_order)
        return None, y, *gradients


def _pull(outputs: Any, inputs: Sequence[Array | None], cotangents: Any, *, higher_order: bool) -> list[Array | None]:
    """The gradients for those of `inputs` that are not None. With `higher_order`, they can be differentiated."""
    wanted = [x for x in inputs if x is not None]
    gradients = torch.autograd.grad(outputs, wanted, cotangents, create_graph=higher_order, allow_unused=True)
    remaining = iter(gradients)
    return [None if x is None else next(remaining) for x in inputs]
