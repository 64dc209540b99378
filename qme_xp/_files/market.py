"""Matrix Market text, through SciPy's reader."""

import io
import re
from typing import Any

import scipy.io

from .limits import require_room, require_room_for_sparse
from .numerals import UNSIGNED

_INDEX = r"\d+"
_INTEGER = r"[-+]?\d+"
_REAL = rf"[-+]?{UNSIGNED}"

_BANNER_MAX_END = 100  # characters, which leaves room for blank lines above it
_ENTRY_BYTES = 32  # two indices and a complex value
_QUOTED_LINE_LENGTH = 60  # enough to show a whole entry in a message


def has_banner(content: str) -> bool:
    return content[:_BANNER_MAX_END].lstrip().lower().startswith("%%matrixmarket")


def parse(content: str) -> Any:
    banner, _, _ = content.lstrip().partition("\n")
    banner = banner.lower().replace("%%matrixmarket", "%%MatrixMarket")
    lines = _data_lines(content)
    data = "\n".join([banner, *lines.values(), ""]).encode()
    data = data.replace(b"\n+", b"\n").replace(b" +", b" ")  # SciPy takes no plus sign in front of a number

    rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(data))
    if field == "pattern":
        raise ValueError("it is a pattern matrix, which has no values")
    stored = entries if layout == "coordinate" else rows * columns
    require_room(f"its declared size of {entries} entries", (stored,), _ENTRY_BYTES)
    require_room_for_sparse((rows, columns))

    # SciPy's reader drops what it cannot parse at the end of a line, so that 1,5 would become 1.
    size_line, *entry_lines = lines
    entry = _entry_pattern(layout, field)
    for number in entry_lines:
        if entry.fullmatch(lines[number]) is None:
            quoted = lines[number][:_QUOTED_LINE_LENGTH]
            raise ValueError(f"line {number}: {quoted!r} is not an entry of a {field} matrix in {layout} layout")
    if layout == "array" and symmetry == "skew-symmetric":
        entries = rows * (rows - 1) // 2
    elif layout == "array" and symmetry != "general":
        entries = rows * (rows + 1) // 2
    if len(entry_lines) != entries:
        raise ValueError(f"line {size_line} declares {entries} entries, but {len(entry_lines)} follow")

    if layout == "coordinate" and symmetry != "general":
        _require_one_triangle({number: lines[number] for number in entry_lines}, symmetry)

    try:
        return scipy.io.mmread(io.BytesIO(data), spmatrix=False)
    except ValueError as error:
        # SciPy counts the lines that it was given, from 1. The banner is the first.
        in_file = [1, 1, *lines]
        message = re.sub(r"^Line (?P<given>\d+)", lambda match: f"line {in_file[int(match['given'])]}", str(error))
        raise ValueError(message) from error


def _require_one_triangle(entries: dict[int, str], symmetry: str) -> None:
    """An entry that is listed with its mirror image would count twice."""
    seen = set()
    for number, line in entries.items():
        row, column = map(int, line.split()[:2])
        if row == column and symmetry == "skew-symmetric" and any(map(float, line.split()[2:])):
            raise ValueError(f"line {number}: it is declared skew-symmetric, but its diagonal is not zero")
        if row != column and (column, row) in seen:
            raise ValueError(
                f"line {number}: it is declared {symmetry}, but lists both ({column}, {row}) and ({row}, {column}); "
                "keep one triangle, or declare it general"
            )
        seen.add((row, column))


def _data_lines(content: str) -> dict[int, str]:
    """The line of sizes and those of the entries, by their numbers in the file."""
    lines = {}
    for number, raw in enumerate(content.split("\n"), start=1):
        line = raw.strip()
        if line != "" and not line.startswith("%"):
            lines[number] = line.replace("d", "e").replace("D", "e")  # Fortran's exponents
    return lines


def _entry_pattern(layout: str, field: str) -> re.Pattern[str]:
    value = _INTEGER if field.endswith("integer") else _REAL
    indices = [_INDEX, _INDEX] if layout == "coordinate" else []
    values = [value, value] if field == "complex" else [value]
    return re.compile(r"[ \t]+".join(indices + values), re.IGNORECASE)
