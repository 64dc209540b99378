"""Count the problems that each rung of the solver settles, from the records that it logs."""

import contextlib
import logging
from collections import Counter
from collections.abc import Iterator

# Every rung of method="auto". A named method is logged under its own name.
RUNGS = ("cyclic reduction", "Cholesky", "low rank", "blocks", "mixed", "restart", "Schur", "QZ", "entrywise", "band")


class _Counting(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.settled: Counter[str] = Counter()

    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "rung"):
            self.settled[record.rung] += int(record.settled)


@contextlib.contextmanager
def counting_rungs() -> Iterator[Counter[str]]:
    """A count, by rung, of what eager solves settle inside the block."""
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


def idle_rungs(settled: Counter[str]) -> list[str]:
    return [rung for rung in RUNGS if settled[rung] == 0]
