"""The memory guard beside the peaks that it has to cover."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import qme_xp
from tests.batch.peaks import FAMILIES, OPTIONS, Call, field_calls, holds, peak_bytes, stacked

from .harness import Device, table


def _verdict(calls: list[Call], unit: int) -> str:
    """The range of the peaks, and whether the guard holds when a little less than each is free."""
    peaks = [peak_bytes(call) for call in calls]
    is_held = all(holds(call, 0.99 * peak) for call, peak in zip(calls, peaks, strict=True))
    ends = sorted({round(min(peaks) / unit), round(max(peaks) / unit)})
    return " to ".join(map(str, ends)) + ("" if is_held else ", MISSED")


def memory(_: Device, n: int) -> None:
    """Peaks on NumPy in n² elements a member. MISSED marks a call that the guard let take more than was free."""
    shapes = [((), n // 7, "float64"), ((), n // 10, "float32"), ((n // 100,), n // 32, "float64")]
    header = [f"{np.prod(batch, dtype=int)} at n = {order}, {dtype}" for batch, order, dtype in shapes]
    units = [np.prod(batch, dtype=int) * order**2 * np.dtype(dtype).itemsize for batch, order, dtype in shapes]
    problems = [[stacked(f(order), batch, dtype) for f in FAMILIES.values()] for batch, order, dtype in shapes]

    def rows() -> Iterator[list[str]]:
        for name, options in OPTIONS.items():
            for dual in (False, True):
                solve = partial(qme_xp.solve, dual=dual, throw=False, **options)
                columns = [[partial(solve, *problem) for problem in column] for column in problems]
                yield [f"{name}, dual" if dual else name, *map(_verdict, columns, units)]
        fields = [field_calls(order, batch, dtype) for batch, order, dtype in shapes]
        for name in fields[0]:
            cells = zip(fields, units, strict=True)
            yield [name, *(_verdict([calls[name]], unit) if name in calls else "" for calls, unit in cells)]

    table(["call", *header], rows())
