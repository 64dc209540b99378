"""A long solve on a terminal: how far it has come, and how to stop it.

LAPACK holds the interpreter for minutes at a time. So the clock is another process, and Ctrl-C is left to the system.
"""

import logging
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from . import clock


class _StatusLine(logging.Handler):
    """The library's latest message and the time so far, on one line that is redrawn."""

    def __init__(self) -> None:
        super().__init__()
        self.start = time.monotonic()
        self.clock = subprocess.Popen([sys.executable, "-I", "-S", clock.__file__], stdin=subprocess.PIPE, bufsize=0)

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        clock.draw(message, self.start)
        assert self.clock.stdin is not None
        with suppress(OSError):  # the solve matters more than its clock
            self.clock.stdin.write(f"{message}\n".encode())

    def close(self) -> None:
        self.clock.kill()
        self.clock.communicate()
        super().close()


@contextmanager
def progress() -> Iterator[None]:
    """Show a status line, if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    line = _StatusLine()
    logger = logging.getLogger("qme_xp")
    level = logger.level
    logger.addHandler(line)
    logger.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        logger.removeHandler(line)
        logger.setLevel(level)
        line.close()
        clock.clear()


@contextmanager
def interruptible() -> Iterator[None]:
    """Let Ctrl-C end the process at once. Nothing may be written meanwhile, since nothing is cleaned up."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
