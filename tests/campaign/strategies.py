"""Count the problems that each strategy of the solver settles, from the records that it logs."""

import contextlib
import logging
from collections import Counter
from collections.abc import Iterator

# Every strategy of method="auto". A named method is logged under its own name.
STRATEGIES = (
    "cyclic reduction",
    "Cholesky",
    "low rank",
    "blocks",
    "mixed",
    "restart",
    "Schur",
    "QZ",
    "entrywise",
    "band",
)


class _Counting(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.settled: Counter[str] = Counter()

    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "strategy"):
            self.settled[record.strategy] += int(record.settled)


@contextlib.contextmanager
def counting_strategies() -> Iterator[Counter[str]]:
    """A count, by strategy, of what eager solves settle inside the block."""
    logger = logging.getLogger("qme_xp")
    level = logger.level
    handler = _Counting()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield handler.settled
    finally:
        logger.setLevel(level)
        logger.removeHandler(handler)


def idle_strategies(settled: Counter[str]) -> list[str]:
    return [strategy for strategy in STRATEGIES if settled[strategy] == 0]
