"""How much memory the host can still give this process."""

import math
import os
import re
from contextlib import suppress
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")  # cgroups 2 and 1
_KIB = 1024


def free_host_memory() -> float:
    """Bytes, by the tightest limit that the system reveals; infinite if it reveals none."""
    limits = [math.inf]
    with suppress(AttributeError, OSError, ValueError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError):  # only Linux has this file
        available = re.search(r"MemAvailable:\s*(?P<kib>\d+)", Path("/proc/meminfo").read_text())
        if available is not None:
            limits.append(_KIB * int(available["kib"]))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # a container with no limit says "max"
            limits.append(int(Path(path).read_text()))
    with suppress(ImportError):  # Windows has no such module
        import resource

        soft_limit, _hard_limit = resource.getrlimit(resource.RLIMIT_AS)
        limits.append(soft_limit)
    return min(limit for limit in limits if limit > 0)  # −1 stands for no limit
