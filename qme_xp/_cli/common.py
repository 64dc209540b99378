"""What the commands share: the backend, figures, and progress on a terminal."""

import logging
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qme_backends import Backend, backend_named

from .._api.plot import require_matplotlib
from .._files import check_target, replacing

IMAGES = (".png", ".pdf", ".svg", ".jpg")


def open_backend(name: str) -> Backend:
    be = backend_named(name)
    be.prefer_double()  # files hold double precision
    if not be.has_double():
        print(f"qme-xp: {be.describe()} has no double precision, so it computes in single", file=sys.stderr)
    return be


def check_figure_target(path: Path, inputs: Iterable[Path] = ()) -> None:
    require_matplotlib()
    check_target(path, IMAGES, inputs)


def new_figure(width: float, height: float) -> Any:
    return require_matplotlib().figure.Figure(figsize=(width, height), layout="constrained")


def save_figure(figure: Any, path: Path) -> None:
    with replacing(path) as stream:
        figure.savefig(stream, format=path.suffix[1:].lower(), dpi=100)
    print(f"wrote {path}")


class _StatusLine(logging.Handler):
    """The library's latest log message and the time so far, on one line that is redrawn."""

    def __init__(self) -> None:
        super().__init__()
        self.message, self.start, self.done = "starting", time.monotonic(), threading.Event()

    def emit(self, record: logging.LogRecord) -> None:
        self.message = record.getMessage()
        self.draw()

    def draw(self) -> None:
        print(
            f"\r\033[Ksolving: {self.message}, {time.monotonic() - self.start:.0f} s",
            end="",
            file=sys.stderr,
            flush=True,
        )

    def tick(self) -> None:
        while not self.done.wait(0.5):
            self.draw()


@contextmanager
def progress(logger_name: str) -> Iterator[None]:
    """Show how far a solve has come, if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    line, logger = _StatusLine(), logging.getLogger(logger_name)
    clock, level = threading.Thread(target=line.tick, daemon=True), logger.level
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
        print("\r\033[K", end="", file=sys.stderr, flush=True)
