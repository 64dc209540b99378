"""Boolean matrices that say which entries can be nonzero."""

from collections.abc import Callable
from typing import NamedTuple

from qme_backends import Array, Backend


def pattern_product(be: Backend, first: Array, second: Array) -> Array:
    xp = be.xp
    return be.matmul(xp.astype(first, xp.float32), xp.astype(second, xp.float32)) > 0


class _Growth(NamedTuple):
    pattern: Array
    is_growing: Array


def closure(be: Backend, start: Array, widen: Callable[[Array], Array]) -> Array:
    """The pattern that `widen`, which only adds entries, leads to from `start`."""
    xp = be.xp

    def grow(old: _Growth) -> _Growth:
        wider = widen(old.pattern)
        return _Growth(wider, xp.any(wider != old.pattern) & ~xp.all(wider))

    return be.while_loop(lambda state: state.is_growing, grow, _Growth(start, ~xp.all(start))).pattern
