"""Arrays in nested tuples, as the algorithms keep them."""

from collections.abc import Callable
from typing import Any

from .kernels import Array


def map_arrays(function: Callable[..., Array], tree: Any, *others: Any) -> Any:
    """Apply `function` to the arrays of nested tuples, keeping their structure and any None.

    `others` have the structure of `tree`, and supply the further arguments.
    """
    if tree is None:
        return None
    if not isinstance(tree, tuple):
        return function(tree, *others)
    items = [map_arrays(function, *group) for group in zip(tree, *others, strict=True)]
    if hasattr(tree, "_fields"):  # a named tuple
        return type(tree)(*items)
    return tuple(items)
