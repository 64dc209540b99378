"""What `compare` returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

_HEADER = ("backend", "field", "member", "distance", "result")


class Row(NamedTuple):
    backend: str
    remark: str
    is_different: bool = False
    field: str = ""
    member: tuple[int, ...] = ()
    distance: float = math.nan

    def cells(self) -> tuple[str, ...]:
        distance = "" if math.isnan(self.distance) else f"{self.distance:.1e}"
        return self.backend, self.field, ", ".join(map(str, self.member)), distance, " ".join(self.remark.split())


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """How far each backend is from the reference. It prints as a table, and is true if they agree.

    Attributes
    ----------
    results : dict
        What the function returned on each backend that ran it, by name and with NumPy arrays in it.
    """

    _rows: tuple[Row, ...]
    results: Mapping[str, Any]

    @property
    def ok(self) -> bool:
        """Whether every backend that ran agrees with the reference."""
        return not any(row.is_different for row in self._rows)

    @property
    def distance(self) -> float:
        """The largest relative distance of any matrix."""
        return max((row.distance for row in self._rows if not math.isnan(row.distance)), default=0.0)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines = [_HEADER, *(row.cells() for row in self._rows)]
        widths = [max(len(line[k]) for line in lines) for k in range(len(_HEADER))]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
