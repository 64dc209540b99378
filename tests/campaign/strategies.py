"""Count the problems that each strategy of the solver settles, from the records that it logs."""

import contextlib
import logging
from collections import Counter
from collections.abc import Callable, Iterator

# Every strategy of method="auto". A named method is logged under its own name.
STRATEGIES = (
    "cyclic reduction",
    "Cholesky",
    "low rank",
    "blocks",
    "mixed",
    "guess",
    "restart",
    "Schur",
    "QZ",
    "entrywise",
    "band",
)


class _Listener(logging.Handler):
    def __init__(self, listen: Callable[[logging.LogRecord], None]) -> None:
        super().__init__(logging.INFO)
        self.listen = listen

    def emit(self, record: logging.LogRecord) -> None:
        self.listen(record)


@contextlib.contextmanager
def _listening(listen: Callable[[logging.LogRecord], None]) -> Iterator[None]:
    logger = logging.getLogger("qme_xp")
    level = logger.level
    handler = _Listener(listen)
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.setLevel(level)
        logger.removeHandler(handler)


@contextlib.contextmanager
def counting_strategies() -> Iterator[Counter[str]]:
    """A count, by strategy, of what eager solves settle inside the block."""
    settled: Counter[str] = Counter()

    def count(record: logging.LogRecord) -> None:
        if hasattr(record, "strategy"):
            settled[record.strategy] += int(record.settled)

    with _listening(count):
        yield settled


@contextlib.contextmanager
def logged_messages() -> Iterator[list[str]]:
    messages: list[str] = []
    with _listening(lambda record: messages.append(record.getMessage())):
        yield messages


def idle_strategies(settled: Counter[str]) -> list[str]:
    return [strategy for strategy in STRATEGIES if settled[strategy] == 0]
