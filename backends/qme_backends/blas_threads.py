"""Hold NumPy's BLAS, or that and SciPy's, to one thread, and give the caller's settings back.

The settings belong to the whole process. So the first Python thread to enter sets them, and the last to leave restores.
"""

import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> list[Any]:
    """Searching the process for them takes a millisecond, so it is done once."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


@cache
def _bundled_with_numpy() -> list[Any]:
    """Wheels keep theirs in `numpy.libs` or `numpy/.dylibs`. Elsewhere there is none, as SciPy shares NumPy's."""
    package = str(Path(np.__file__).resolve().parent)
    return [library for library in _libraries() if library.filepath.startswith(package)]


class _OneThread:
    def __init__(self, libraries: Callable[[], list[Any]]) -> None:
        self._libraries = libraries
        self._lock = threading.Lock()
        self._users = 0
        self._saved: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                counts = [(library, library.get_num_threads()) for library in self._libraries()]
                self._saved = [(library, count) for library, count in counts if count is not None and count > 1]
                for library, _ in self._saved:
                    library.set_num_threads(1)
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                for library, count in self._saved:
                    library.set_num_threads(count)


ONE_THREAD = _OneThread(_libraries)
SCIPY_THREADS_ONLY = _OneThread(_bundled_with_numpy)
