"""Ways round the kernels that a device lacks.

Apple's GPUs have no `lu_solve`, no eigenvalues and no complex factorisation. What is lacking changes with each release
of PyTorch, so the device is always asked first.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch

from .standard import adapted
from .trees import Array

_SHORTAGES = ("can't allocate memory", "not enough memory", "out of memory")  # the CPU and MPS raise a RuntimeError


def is_out_of_memory(error: Exception) -> bool:
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and any(phrase in str(error) for phrase in _SHORTAGES)


def anywhere(function: Callable[..., Any], *tensors: Array, **options: Any) -> Any:
    """`function` on the tensors' device, or on the CPU if that refuses. Results and derivatives come back."""
    try:
        return function(*tensors, **options)
    except RuntimeError as error:  # a refused dtype has no class of its own
        if is_out_of_memory(error):
            raise
    device = tensors[0].device
    results = function(*(x.cpu() for x in tensors), **options)
    if isinstance(results, tuple):
        return type(results)([x.to(device) for x in results])
    return results.to(device)


@cache
def namespace(xp: Any) -> Any:
    """PyTorch's, with factorisations that work on any device."""
    linalg = adapted(xp.linalg, eigh=partial(anywhere, xp.linalg.eigh), qr=partial(anywhere, xp.linalg.qr))
    return adapted(xp, linalg=linalg)


def lu_solve(lu: Array, pivots: Array, b: Array) -> Array:
    try:
        return torch.linalg.lu_solve(lu, pivots, b)
    except NotImplementedError:
        return anywhere(_by_triangles, lu, pivots, b)


def _by_triangles(lu: Array, pivots: Array, b: Array) -> Array:
    """L U x = Pᵀ b."""
    P, _, _ = torch.lu_unpack(lu.detach(), pivots, unpack_data=False)
    rows = P.real.argmax(dim=-2)
    b, rows = torch.broadcast_tensors(b, rows[..., None])
    x = torch.linalg.solve_triangular(lu, b.gather(-2, rows), upper=False, unitriangular=True)
    return torch.linalg.solve_triangular(lu, x, upper=True)
