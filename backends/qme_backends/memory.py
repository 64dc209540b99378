"""How much memory the host can still give this process."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_ROOT = Path("/")
_KIB = 1024


class _Controller(NamedTuple):
    """Where one version of Linux's control groups keeps its accounts."""

    name: str  # in /proc/self/cgroup
    mount: str
    limit: str
    usage: str
    reclaimable: str  # the entry of memory.stat for cached files, which count as used but are given up on demand


_CONTROLLERS = (
    _Controller("", "sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"),
    _Controller(
        "memory", "sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"
    ),
)


def free_host_memory() -> float:
    """Bytes, by the tightest limit that the system reveals, less what is in use; infinite if it reveals none.

    macOS reveals the size of its memory alone. Windows reveals nothing, and refuses an allocation that cannot be kept.
    """
    amounts = [_free_in_the_machine(), _free_addresses()]
    for controller in _CONTROLLERS:
        amounts += [_free_in_group(controller, folder) for folder in _groups(controller)]
    return max(0, min(amounts))


def _free_in_the_machine() -> float:
    available = _entry(_ROOT / "proc/meminfo", "MemAvailable")
    if available is not None:
        return _KIB * available
    with suppress(AttributeError, OSError, ValueError):  # Windows has no sysconf
        pages = os.sysconf("SC_PHYS_PAGES")
        if pages > 0:
            return pages * os.sysconf("SC_PAGE_SIZE")
    return math.inf


def _free_addresses() -> float:
    """Under `ulimit -v`, as some batch systems set it."""
    try:
        import resource
    except ImportError:  # Windows has no such module
        return math.inf
    limit, _hard_limit = resource.getrlimit(resource.RLIMIT_AS)
    if limit == resource.RLIM_INFINITY:
        return math.inf
    used = _entry(_ROOT / "proc/self/status", "VmSize")
    return limit if used is None else limit - _KIB * used


def _groups(controller: _Controller) -> Iterator[Path]:
    """The folders of this process's group and of those above it, each of which may have a limit."""
    folder = _ROOT / controller.mount
    yield folder
    membership = re.search(rf"^\d+:{controller.name}:(?P<path>.*)$", _text(_ROOT / "proc/self/cgroup"), re.MULTILINE)
    if membership is not None:
        for part in Path(membership["path"]).parts[1:]:
            folder = folder / part
            yield folder


def _free_in_group(controller: _Controller, folder: Path) -> float:
    limit = _number(folder / controller.limit)
    if limit is None:
        return math.inf
    usage = _number(folder / controller.usage)
    if usage is None:
        return limit
    reclaimable = _entry(folder / "memory.stat", controller.reclaimable)
    return limit - usage if reclaimable is None else limit - usage + reclaimable


def _number(path: Path) -> int | None:
    text = _text(path).strip()
    return int(text) if text.isdigit() else None  # a group with no limit says "max"


def _entry(path: Path, name: str) -> int | None:
    found = re.search(rf"^{name}:?\s+(?P<value>\d+)", _text(path), re.MULTILINE)
    return None if found is None else int(found["value"])


def _text(path: Path) -> str:
    """Empty if there is no such file, as on any system but Linux."""
    try:
        return path.read_text()
    except OSError:
        return ""
