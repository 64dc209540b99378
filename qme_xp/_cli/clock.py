"""The status line. As a program, it keeps redrawing the last message that came on standard input, until that closes."""

import shutil
import signal
import sys
import threading
import time

_TICK_SECONDS = 0.5
_CLEAR_LINE = "\r\033[K"


def draw(message: str, start: float) -> None:
    seconds = f", {time.monotonic() - start:.0f} s"
    room = shutil.get_terminal_size().columns - len(seconds) - 1  # a line that wraps cannot be redrawn
    print(_CLEAR_LINE + f"solving: {message}"[:room] + seconds, end="", file=sys.stderr, flush=True)


def clear() -> None:
    print(_CLEAR_LINE, end="", file=sys.stderr, flush=True)


def _tick() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # it outlives the solve, to clear the line
    start = time.monotonic()
    messages = ["starting"]

    def listen() -> None:
        for line in sys.stdin.buffer:
            messages[0] = line.decode().rstrip()

    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    listener.join(_TICK_SECONDS)
    while listener.is_alive():
        draw(messages[0], start)
        listener.join(_TICK_SECONDS)
    clear()


if __name__ == "__main__":
    _tick()
