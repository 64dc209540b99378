"""Cut the sections into tasks, and run one."""

import math
import time
from collections import Counter
from typing import NamedTuple

from tests.campaign.results import Result, Section
from tests.campaign.sections import SECTIONS
from tests.campaign.strategies import counting_strategies

_TASKS_PER_SECTION = 20  # enough to keep every process busy to the end


class Task(NamedTuple):
    section: str  # by name, as a task is sent to another process
    seeds: range


class Harvest(NamedTuple):
    section: str
    results: list[Result]
    settled: Counter[str]  # by strategy
    seconds: float


def split(section: Section, seeds: range) -> list[Task]:
    # JAX would compile anew in each process that got a part.
    size = len(seeds) if section.needs_jax else math.ceil(len(seeds) / _TASKS_PER_SECTION)
    return [Task(section.name, seeds[first : first + size]) for first in range(0, len(seeds), size)]


def run(task: Task) -> Harvest:
    start = time.perf_counter()
    results = []
    with counting_strategies() as settled:
        for seed in task.seeds:
            try:
                results.extend(SECTIONS[task.section].run(seed))
            except Exception as error:
                error.add_note(f"in section {task.section}, at seed {seed}")
                raise
    return Harvest(task.section, results, settled, time.perf_counter() - start)
