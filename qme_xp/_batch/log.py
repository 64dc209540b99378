"""What an eager solve tells the logger "qme_xp", and standard error if it is verbose.

Unless one of them is listening, nothing here waits for the device.
"""

import logging
import sys
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any

from qme_backends import Array, Backend

from .context import setting

_LOGGER = logging.getLogger("qme_xp")
_IS_VERBOSE = ContextVar("verbose", default=False)
_IS_MUTED = ContextVar("muted", default=False)


def is_listening(level: int = logging.INFO) -> bool:
    return (_IS_VERBOSE.get() or _LOGGER.isEnabledFor(level)) and not _IS_MUTED.get()


def info(message: str, **facts: Any) -> None:
    """The `facts` become attributes of the record."""
    _say(logging.INFO, message, facts)


def _say(level: int, message: str, facts: dict[str, Any]) -> None:
    if not is_listening(level):
        return
    _LOGGER.log(level, message, extra=facts)
    if _IS_VERBOSE.get():
        print(f"qme-xp: {message}", file=sys.stderr, flush=True)


def verbose(is_on: bool) -> AbstractContextManager[None]:
    """A context that leaves the logger's settings, and other threads, alone."""
    return setting(_IS_VERBOSE, is_on)


def muted() -> AbstractContextManager[None]:
    """A context for traced work, and for solves that are steps of another, such as the windows of a band."""
    return setting(_IS_MUTED, True)


def step(be: Backend, number: int | Array, error: Array) -> None:
    """A compiled loop counts in an array, and says nothing."""
    if isinstance(number, int) and is_listening(logging.DEBUG) and be.can_read(error):
        _say(logging.DEBUG, f"step {number}, error about {be.to_host(error).max():.0e}", {})
