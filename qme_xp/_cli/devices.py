"""What only the command asks of a library and its process: double precision, a wait, a gradient, warm memory."""

import sys
from collections.abc import Callable
from contextlib import suppress

import array_api_compat as compat
import numpy as np

from qme_backends import Array, Backend, backend_named

_LARGEST_LESSON = 30 * 2**20  # bytes. glibc learns nothing from a block of 32 MiB or more


def open_backend(name: str) -> Backend:
    """With double precision turned on for the process where that is an option, as files hold it."""
    be = backend_named(name)
    if name == "jax":
        _prefer_double_in_jax(be)
    elif name == "torch" and be.device_info.has_double:
        sys.modules["torch"].set_default_dtype(be.xp.float64)
    if not be.device_info.has_double:
        print(f"qme-xp: {be.device_info.describe()} has no double precision, so it computes in single", file=sys.stderr)
    return be


def _prefer_double_in_jax(be: Backend) -> None:
    """A TPU has none, even with the option on."""
    config = sys.modules["jax"].config
    config.update("jax_enable_x64", True)
    config.update("jax_enable_x64", be.device_info.has_double)


def wait(be: Backend, M: Array) -> None:
    """Return once the matrix has been computed, which reading one of its entries waits for."""
    with be.scope():
        be.to_host(M[..., :1, :1])


def gradient(function: Callable[[Array], Array], x: Array) -> Array | None:
    """That of a real function of a real array; None if the library does not differentiate."""
    if compat.is_jax_array(x):
        jax = sys.modules["jax"]
        return jax.jit(jax.grad(function))(x)
    if compat.is_torch_array(x):
        leaf = x.detach().requires_grad_()
        (slope,) = sys.modules["torch"].autograd.grad(function(leaf), leaf)
        return slope
    return None


def keep_freed_memory() -> None:
    """Allocate one large block and free it untouched, as any program with a large array does sooner or later.

    glibc hands freed memory back to the system beyond twice the largest block that it has seen. Until it has seen one,
    each temporary of a solve is mapped afresh, and the page faults take up to a quarter of the time.
    """
    with suppress(MemoryError):
        np.empty(_LARGEST_LESSON, np.uint8)
