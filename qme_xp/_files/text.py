"""Delimited text: find the encoding, the delimiter, and the block of numbers among titles and labels."""

import codecs
import csv
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from .labels import Labels, Table
from .limits import require_room
from .numerals import convert, is_number

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN = str.maketrans({"\ufeff": None, "\u2212": "-", "\u00a0": " ", "\u202f": " "})
_DELIMITERS = ("\t", ";", ",", "|", " ")
_SPREADSHEET_ERROR = r"#(?:N/A|NV\b|[A-Z/0]+[!?]|##+(?:[,;\t]|$))"
_COMMENT = re.compile(rf'(?!{_SPREADSHEET_ERROR})[#%]|"?sep=.\"?$')


class _Row(NamedTuple):
    line: int
    cells: list[str]


def is_wide(start: bytes) -> bool:
    """Whether the first bytes of a file are text in UTF-16 or UTF-32."""
    halves = start[::2], start[1::2]
    return start.startswith(tuple(_MARKS)) or any(
        not any(zeros) and all(rest) for zeros, rest in (halves, halves[::-1])
    )


def plain(content: str) -> str:
    return content.translate(_PLAIN)


def decode(path: Path) -> str:
    """The text of a file, with plain line endings and minus signs."""
    require_room("its text", (path.stat().st_size,), 8)
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data.count(0) > len(data) // 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        content = data.decode(encoding)
    except UnicodeDecodeError:
        # Legacy code pages agree on digits and signs, so which one it is matters only to labels.
        content = data.decode("latin-1")
    if "\0" in content:
        raise ValueError("it is not text, and its name does not end in .npy, .npz, .mat or .xlsx")
    return plain(re.sub("\r+\n|[\r\u2028]", "\n", content)).rstrip("\x1a")


def parse(content: str) -> Table:
    lines = {
        number: line
        for number, line in enumerate(content.split("\n"), 1)
        if (line.strip(' \t;,|"') or line == '""') and not _COMMENT.match(line.strip())
    }
    sample = list(lines.values())[-8:]
    delimiter = max(_DELIMITERS, key=lambda mark: sum(_merit(_split(line, mark)) for line in sample))
    return table({number: _split(line, delimiter) for number, line in lines.items()}, delimiter == ";")


def table(lines: dict[int, list[str]], semicolons: bool) -> Table:
    """The 2-D block of numbers among the cells of numbered lines, and its labels."""
    rows, first, labels = _block(_with_labels_first([_Row(*item) for item in lines.items()]))
    width = len(rows[0].cells) - first

    def place(i: int) -> str:
        return f"line {rows[i // width].line}, column {first + i % width + 1}"

    values = convert([cell for row in rows for cell in row.cells[first:]], place, semicolons=semicolons)
    if len(rows) != width and 1 not in (len(rows), width):
        raise ValueError(
            f"lines {rows[0].line} to {rows[-1].line} hold {len(rows)} rows of {width} numbers, "
            "which is neither square nor a single row or column"
        )
    return Table(values.reshape(-1, width), *labels)


def _with_labels_first(rows: list[_Row]) -> list[_Row]:
    """Move a last column of names to the front."""
    width = _extent(rows[-1].cells) if rows else 0
    body = [row.cells for row in rows if not _is_heading(row.cells, width)]
    names = [cells[width - 1] for cells in body if len(cells) >= width > 1 and is_number(cells[0])]
    if len(names) < max(2, len(body)) or width - 1 not in (1, len(body)) or not all(map(_is_name, names)):
        return rows
    padded = ((row.line, row.cells + [""] * (width - len(row.cells))) for row in rows)
    return [_Row(line, [cells[width - 1], *cells[: width - 1]]) for line, cells in padded]


def _is_name(cell: str) -> bool:
    """Whether a cell is text, and no damaged number or spreadsheet error."""
    return _is_text(cell) and not re.match(rf"[-+.,]?\d[^ ]*$|{_SPREADSHEET_ERROR}", cell)


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]
    line = line.strip() if delimiter == " " else line
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:  # one enormous cell, so not this delimiter
        return [line]


def _merit(cells: list[str]) -> int:
    """How well a delimiter has split a line: numbers count for it, and other things with digits against it."""
    return sum(2 if is_number(cell) else -1 for cell in cells if any(map(str.isdigit, cell)))


def _is_text(cell: str) -> bool:
    return bool(cell) and not is_number(cell)


def _counts(cells: list[str]) -> bool:
    """Whether the cells are default labels: 0, 1, 2, ... or 1, 2, 3, ..."""
    try:
        labels = [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return False
    return any(labels == list(range(start, start + len(cells))) for start in (0, 1))


def _extent(cells: list[str]) -> int:
    """The length without trailing empty cells."""
    return next((i for i in range(len(cells), 0, -1) if cells[i - 1]), 0)


def _block(rows: list[_Row]) -> tuple[list[_Row], int, tuple[Labels, Labels]]:
    """The rows of numbers, of equal length, the index of their first column, and the labels of both sides."""
    width = Counter(_extent(row.cells) for row in reversed(rows)).most_common(1)[0][0] if rows else 0
    start = next((i for i, row in enumerate(rows) if not _is_heading(row.cells, width)), None)
    if start is None:
        raise ValueError("it holds no rows of numbers")
    header, rows = rows[start - 1].cells if start else [], rows[start:]

    # Columns that are empty throughout are margins.
    width = Counter(_extent(row.cells) for row in reversed(rows)).most_common(1)[0][0]
    if len(rows) == 2 or all(len(row.cells) == len(rows[0].cells) for row in rows):
        width = max(_extent(row.cells) for row in rows)
    above = [header] if _extent(header) == width else []
    first = next(
        (i for i in range(width) if any("".join(cells[i : i + 1]) for cells in [*above, *(row.cells for row in rows)])),
        0,
    )
    if labelled := _has_numbered_header([row.cells[first:width] for row in rows]):
        header, rows = rows[0].cells, rows[1:]
    for row in rows:
        if not _extent(row.cells) <= width <= len(row.cells):
            raise ValueError(f"line {row.line} has {_extent(row.cells)} cells, where other rows have {width}")
    rows = [_Row(row.line, row.cells[:width]) for row in rows]

    index, columns = [row.cells[first] for row in rows], width - first
    blank_corner = _extent(header) == width and not header[first]
    numbered = columns == len(rows) + 1 > 2 and _counts(index)
    names = header[: _extent(header)]
    # An index of any numbers is one if the header repeats it.
    repeated = columns == len(rows) + 1 and sorted(names[-len(rows) :]) == sorted(index)
    if indexed := columns > 1 and (labelled or blank_corner or numbered or repeated or _are_labels(index)):
        first, columns = first + 1, columns - 1
    top = rows[0].cells[first:]
    # pandas heads an unnamed column with 0, and gives each real number a decimal mark.
    series = top == ["0"] and not any(row.cells[first].lstrip("-").isdigit() for row in rows[1:]) and len(rows) > 1
    if not labelled and (series or (len(rows) == columns + 1 > 2 and _counts(top))):
        names, index, rows = top, index[1:], rows[1:]
    headed = len(names) in (columns, first + columns) and all(names[-columns:])
    return rows, first, (tuple(index) if indexed else None, tuple(names[-columns:]) if headed else None)


def _is_heading(cells: list[str], width: int) -> bool:
    """Whether a line above the numbers is a title or a header of names."""
    words = sum(map(_is_name, cells))
    numbers = sum(map(is_number, cells))
    return (
        not numbers
        or words > numbers
        or (_is_text(cells[0]) and words > 0 and _extent(cells) != width and words == numbers)
    )


def _are_labels(cells: list[str]) -> bool:
    return all(map(_is_text, cells))


def _has_numbered_header(table: list[list[str]]) -> bool:
    """Whether the first row numbers the columns, above an index column. Its corner is empty, a name or absent."""
    top, index = table[0], [cells[0] for cells in table[1:] if cells]
    plain_labels = all(cell.isdigit() or _is_text(cell) for cell in index)
    if (
        plain_labels
        and len(index) > 1
        and sorted(top[-len(index) :]) == sorted(index)
        and len(table[1]) == len(index) + 1
    ):
        return len(top) == len(index) or not is_number(top[0])
    if not index or not (_counts(index) or _are_labels(index)):
        return False
    if len(top) == len(table[1]) - 1:
        return _counts(top) and len(top) == len(index)
    # In a table whose rows all have names, the first is a header only if the matrix is square without it.
    plausible = len(top) - 1 == len(index) or (top[1:] == ["0"] and (not top[0] or _counts(index)))
    return not is_number(top[0]) and _counts(top[1:]) and plausible
