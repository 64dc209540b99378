"""Optional operations that answer one question: what does it cost the host to read a flag?

| reading a flag                   | `perhaps`         | `burst` | `steady`  |
|----------------------------------|-------------------|---------|-----------|
| stalls the device: the defaults  | True, unread      | several | `first`   |
| is free, as in NumPy             | whether any is on | 1       | `first`   |
| cannot be done, as in traced JAX | a traced flag     | 1       | `later()` |

A device runs ahead of the host, and each read makes the host wait for it to finish. So the defaults do some
needless work rather than look. A compiled loop tests its flags on the device, which is free, but in return nothing
in it may depend on the host's seeing them. The answers change the work done, and never whether a result is right.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .kernels import Array
from .trees import map_arrays

_STEPS_BETWEEN_LOOKS = 7  # more would spread the calls of a look more thinly, but run further past the end


class Pacing:
    """The defaults are those of a device that a read stalls."""

    xp: Any
    to_host: Callable[[Array], np.ndarray]

    def read(self, flags: Any) -> Any:
        """NumPy copies of the boolean arrays in nested tuples, for one wait."""
        flat: list[Array] = []
        map_arrays(lambda x: flat.append(self.xp.reshape(x, (-1,))), flags)
        values = self.to_host(self._joined(flat))
        pieces = iter(np.split(values, np.cumsum([x.shape[0] for x in flat])))
        return map_arrays(lambda x: next(pieces).reshape(x.shape), flags)

    def _joined(self, arrays: list[Array]) -> Array:
        return self.xp.concat(arrays)

    def perhaps(self, flags: Array) -> Array:
        """False if no flag is set and finding that out is free; otherwise true.

        A loop that ends on this needs another bound as well, since the default is always True.
        """
        return True

    def burst(self) -> int:
        """How many cheap steps of a loop to take between two looks at them: at least 1."""
        return _STEPS_BETWEEN_LOOKS

    def steady(self, first: Array, later: Callable[[], Array]) -> Array:
        """`first` where the host runs each step, or `later()` where one compiled step has to serve for all.

        `later()` is the form that suits every step, such as a diagonal written out as the matrix that it becomes.
        """
        return first
