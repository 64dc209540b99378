"""Delimited text: find the encoding and the delimiter, and convert the block of numbers."""

import codecs
import csv
import re
from pathlib import Path

from .binary import EXPANSION
from .block import SPREADSHEET_ERROR, Row, find_block
from .labels import Table
from .limits import require_room
from .numerals import convert, is_number

# UTF-32 comes first, as one of its marks begins with one of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN = str.maketrans({"\ufeff": None, "\u2212": "-", "\u00a0": " ", "\u202f": " "})
_DOS_END_OF_FILE = "\x1a"
_DELIMITERS = ("\t", ";", ",", "|", " ")  # a tie goes to the earlier one
_COMMENT = re.compile(rf'(?!{SPREADSHEET_ERROR})[#%]|"?sep=.\"?$')

_BYTES_A_ZERO = 4  # digits in UTF-16 have a zero in every two bytes and UTF-8 has none, so this lies between
_SAMPLE_LINES = 8  # the delimiter is judged on the last lines, as titles and headers come first

# What a cell with a digit in it says for a delimiter. A number outweighs a label such as x1 beside it.
_NUMBER_MERIT = 2
_OTHER_MERIT = -1


def is_wide(start: bytes) -> bool:
    """Whether the first bytes of a file are text in UTF-16 or UTF-32."""
    if start.startswith(tuple(_BYTE_ORDER_MARKS)):
        return True
    even = start[::2]
    odd = start[1::2]
    is_big_endian = not any(even) and all(odd)
    is_little_endian = not any(odd) and all(even)
    return is_big_endian or is_little_endian


def plain(content: str) -> str:
    """The text without byte order marks, and with ASCII's minus signs and spaces."""
    return content.translate(_PLAIN)


def decode(path: Path) -> str:
    """The text of a file, with plain line endings and minus signs."""
    require_room("its text", (path.stat().st_size,), EXPANSION)
    data = path.read_bytes()
    try:
        content = data.decode(_encoding(data))
    except UnicodeDecodeError:
        # Legacy code pages agree on digits and signs, so which one it is matters only to labels.
        content = data.decode("latin-1")
    if "\0" in content:
        raise ValueError("it is not text, and its name does not end in .npy, .npz, .mat or .xlsx")
    content = re.sub("\r+\n|[\r\u2028]", "\n", content)
    return plain(content).rstrip(_DOS_END_OF_FILE)


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    if data.count(0) <= len(data) // _BYTES_A_ZERO:
        return "utf-8"
    even_zeros = data[::2].count(0)
    odd_zeros = data[1::2].count(0)
    return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"


def parse(content: str) -> Table:
    lines = {number: line for number, line in enumerate(content.split("\n"), start=1) if _has_cells(line)}
    sample = list(lines.values())[-_SAMPLE_LINES:]
    delimiter = max(_DELIMITERS, key=lambda candidate: _merit(candidate, sample))
    cells = {number: _split(line, delimiter) for number, line in lines.items()}
    return table(cells, semicolons=delimiter == ";")


def table(lines: dict[int, list[str]], *, semicolons: bool) -> Table:
    """The 2-D block of numbers among the cells of numbered lines, and its labels."""
    block = find_block([Row(line, cells) for line, cells in lines.items()])
    rows = block.rows
    width = len(rows[0].cells) - block.first_column

    def place(i: int) -> str:
        row, column = divmod(i, width)
        return f"line {rows[row].line}, column {block.first_column + column + 1}"

    cells = []
    for row in rows:
        cells.extend(row.cells[block.first_column :])
    values = convert(cells, place, semicolons=semicolons)
    if len(rows) != width and 1 not in (len(rows), width):
        raise ValueError(
            f"lines {rows[0].line} to {rows[-1].line} hold {len(rows)} rows of {width} numbers, "
            "which is neither square nor a single row or column"
        )
    return Table(values.reshape(-1, width), rows=block.row_labels, columns=block.column_labels)


def _has_cells(line: str) -> bool:
    """Whether a line is neither blank nor a comment. A lone "" is how CSV writes one empty cell."""
    is_blank = line.strip(' \t;,|"') == "" and line != '""'
    return not is_blank and _COMMENT.match(line.strip()) is None


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        if delimiter == " ":
            return line.split()
        return [cell.strip() for cell in line.split(delimiter)]
    if delimiter == " ":
        line = line.strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # one enormous cell, so not this delimiter
        return [line]
    return [cell.strip() for cell in cells]


def _merit(delimiter: str, lines: list[str]) -> int:
    """How well a delimiter splits the lines: numbers count for it, and other things with digits against it."""
    merit = 0
    for line in lines:
        for cell in _split(line, delimiter):
            if any(map(str.isdigit, cell)):
                merit += _NUMBER_MERIT if is_number(cell) else _OTHER_MERIT
    return merit
