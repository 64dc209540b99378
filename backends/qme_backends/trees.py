"""Arrays in nested tuples and in results."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

Array: TypeAlias = Any
Class = TypeVar("Class", bound=type)

RESULT_CLASSES: list[type] = []


def result_class(cls: Class) -> Class:
    """Let a library's transformations return and store a named tuple, or a class with `_flatten` and `_unflatten`."""
    RESULT_CLASSES.append(cls)
    return cls


def map_arrays(function: Callable[..., Array], tree: Any, *others: Any) -> Any:
    """Apply `function` to the arrays of nested tuples and results, keeping their structure and any None.

    Parameters
    ----------
    function : callable
        It takes one array from each tree.
    tree, *others : array, tuple or result
        They have one structure.

    Returns
    -------
    object
        The function's values, in that structure.
    """
    if tree is None:
        return None
    if type(tree) in RESULT_CLASSES and hasattr(tree, "_flatten"):
        arrays, static = tree._flatten()
        return tree._unflatten(static, map_arrays(function, arrays, *(other._flatten()[0] for other in others)))
    if not isinstance(tree, tuple):
        return function(tree, *others)
    items = [map_arrays(function, *group) for group in zip(tree, *others, strict=True)]
    if hasattr(tree, "_fields"):  # a named tuple
        return type(tree)(*items)
    return tuple(items)
