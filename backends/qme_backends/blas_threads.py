"""Hold NumPy's BLAS, or that and SciPy's, to one thread, and give the caller's settings back.

The settings belong to the whole process. So the first Python thread to enter sets them, and the last to leave restores.
"""

import threading
from collections import Counter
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


_LOCK = threading.Lock()
_users: Counter[Any] = Counter()  # of each library
_saved: dict[Any, int] = {}  # the caller's setting, where it has been changed


class _OneThread:
    def __init__(self, libraries: Callable[[], list[Any]]) -> None:
        self._libraries = libraries

    def __enter__(self) -> None:
        with _LOCK:
            for library in self._libraries():
                _users[library] += 1
                if _users[library] == 1:
                    _hold(library)

    def __exit__(self, *error: object) -> None:
        with _LOCK:
            for library in self._libraries():
                _users[library] -= 1
                if _users[library] == 0 and library in _saved:
                    library.set_num_threads(_saved.pop(library))


def _hold(library: Any) -> None:
    count = library.get_num_threads()
    if count is not None and count > 1:
        _saved[library] = count
        library.set_num_threads(1)


ONE_THREAD = _OneThread(_libraries)
SCIPY_THREADS_ONLY = _OneThread(_bundled_with_numpy)
