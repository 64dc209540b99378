"""How far a solve has come, on a terminal."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_TICK_SECONDS = 0.5
_CLEAR_LINE = "\r\033[K"


class _StatusLine(logging.Handler):
    """The library's latest log message and the time so far, on one line that is redrawn."""

    def __init__(self) -> None:
        super().__init__()
        self.message = "starting"
        self.start = time.monotonic()
        self.done = threading.Event()

    def emit(self, record: logging.LogRecord) -> None:
        self.message = record.getMessage()
        self.draw()

    def draw(self) -> None:
        seconds = time.monotonic() - self.start
        print(f"{_CLEAR_LINE}solving: {self.message}, {seconds:.0f} s", end="", file=sys.stderr, flush=True)

    def tick(self) -> None:
        while not self.done.wait(_TICK_SECONDS):
            self.draw()


@contextmanager
def progress() -> Iterator[None]:
    """Show a status line, if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    line = _StatusLine()
    logger = logging.getLogger("qme_xp")
    level = logger.level
    clock = threading.Thread(target=line.tick, daemon=True)
    logger.addHandler(line)
    logger.setLevel(logging.DEBUG)
    clock.start()
    try:
        yield
    finally:
        line.done.set()
        clock.join()
        logger.removeHandler(line)
        logger.setLevel(level)
        print(_CLEAR_LINE, end="", file=sys.stderr, flush=True)
