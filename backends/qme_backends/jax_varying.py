"""Under `shard_map`, the type of an array says along which axes of the mesh it varies.

A loop's state must have one type going in and coming out, and the algorithms begin theirs with constants. So within one
compiled function, every state is declared to vary wherever any operand does.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
from jax import lax

from .core import T

_OF_OPERANDS: ContextVar[frozenset[Any]] = ContextVar("varying axes", default=frozenset())


def axes_of(tree: Any) -> frozenset[Any]:
    """Those along which the tree varies, or the operands of the function that is being traced."""
    if len(jax.sharding.get_abstract_mesh().manual_axes) == 0:
        return frozenset()
    return _OF_OPERANDS.get().union(*map(_own_axes, jax.tree.leaves(tree)))


@contextmanager
def operands(tree: Any) -> Iterator[None]:
    token = _OF_OPERANDS.set(axes_of(tree))
    try:
        yield
    finally:
        _OF_OPERANDS.reset(token)


def varying(axes: frozenset[Any], tree: T) -> T:
    if len(axes) == 0:
        return tree

    def cast(x: Any) -> Any:
        missing = tuple(axes - _own_axes(x))
        return lax.pcast(x, missing, to="varying") if len(missing) > 0 else x

    return jax.tree.map(cast, tree)


def _own_axes(x: Any) -> frozenset[Any]:
    kind = getattr(jax.typeof(x), "manual_axis_type", None)
    if kind is None:
        raise NotImplementedError(f"shard_map is not supported with JAX {jax.__version__}: it has no manual_axis_type")
    return kind.varying
