"""A text file of nothing but numbers, through NumPy's reader."""

import re
from pathlib import Path

import numpy as np

from .binary import DOUBLE_BYTES
from .labels import Table
from .limits import require_room
from .text import is_comment
from .totals import without_totals

_MOST_DOUBTFUL_LENGTH = 4  # a table with no more rows than this may hold indices, and gets the careful reading
_GROWTH = 2  # NumPy's reader enlarges its array as it goes
_PROVEN_POINT = re.compile(r"\.(?:\d{4}|\d{1,2}\b)")  # beside semicolons, 1.250 may be a thousand and more


def read_plain(path: Path) -> Table | None:
    """None if the file is anything else, or if it could be."""
    with path.open(encoding="utf-8-sig") as stream:
        try:
            comments = 0
            line = stream.readline()
            while is_comment(line):
                comments += 1
                line = stream.readline()
        except UnicodeDecodeError:
            return None
    delimiter = next((mark for mark in ";\t," if mark in line), None)
    cells = line.split(delimiter)
    if len(cells) == 0 or line.strip() == "0" or (delimiter == ";" and _PROVEN_POINT.search(line) is None):
        return None

    count = path.stat().st_size * len(cells) // len(line)
    require_room("its numbers", (count,), _GROWTH * DOUBLE_BYTES)
    try:
        values = np.loadtxt(path, delimiter=delimiter, comments=None, skiprows=comments, ndmin=2, encoding="utf-8-sig")
    except ValueError:
        return None
    height, width = values.shape
    if max(height, width) <= _MOST_DOUBTFUL_LENGTH or (height != width and (comments > 0 or min(height, width) > 1)):
        return None
    if width == 1 and path.read_bytes().strip().count(b"\n") != height - 1:
        return None  # NumPy has skipped an empty line
    return without_totals(Table(values, skipped=("comments",) if comments > 0 else ()))
