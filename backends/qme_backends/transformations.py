"""Optional operations for a library that transforms whole functions, by compiling or differentiating them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, cast

from .kernels import Array

if TYPE_CHECKING:
    from .core import Backend


class Transformations:
    """The defaults are those of a library that does neither."""

    def stepwise(self) -> "Backend":
        """An adapter for the same arrays that compiles nothing, so that each step can be observed."""
        return cast("Backend", self)

    def is_constant(self, x: Array) -> bool:
        """Whether x has values that `to_host` can fetch, even if the code around it is being traced."""
        return True

    def gradient(self, function: Callable[[Array], Array], x: Array) -> Array | None:
        """The gradient at x of a real function of a real array; None if the library does not differentiate."""
        return None

    def register(self, result_class: type) -> None:
        """Let transformations return and store a named tuple, or a class with `_flatten` and `_unflatten` methods.

        It may be called any number of times for one class.
        """
