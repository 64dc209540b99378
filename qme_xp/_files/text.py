"""Delimited text: find the encoding and the comments, and convert the block of numbers."""

import codecs
import re
from collections.abc import Container
from itertools import pairwise
from pathlib import Path

from .block import Row, find_block
from .delimiters import find_delimiter, split
from .labels import Labels, Table
from .limits import require_room
from .numerals import convert, is_number
from .totals import without_totals
from .words import SPREADSHEET_ERROR

# UTF-32 comes first, as one of its marks begins with one of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN = {"\ufeff": "", "\u2212": "-", "\u00a0": " ", "\u202f": " "}
_WINDOWS_LETTERS = {code: bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(0x80, 0xA0)}
_DOS_END_OF_FILE = "\x1a"
_COMMENT = re.compile(rf'(?!{SPREADSHEET_ERROR})[#%]|"?sep=.\"?$')
_DAMAGED_ROW = re.compile(r"[#%][-+.]?\d")
_FENCE = re.compile(r"^ *(?:```|~~~).*$", re.MULTILINE)
_STARTS_A_ROW = re.compile(r"^ *[-+.]?\d[^a-zA-Z\n]*$", re.MULTILINE)
_BLOCK_OPENS = ("%{", "#{")
_BLOCK_CLOSES = ("%}", "#}")
_GUARDED_LABEL = re.compile(r"'(?=[-=+@])")  # as `write` keeps one from becoming a formula

_TEXT_COPIES = 4  # the bytes, the text, its lines and one more while it is changed
_CELL_BYTES = 200  # a short string, the number made from it, and the references to both
_LINE_CELLS = 2  # that cost as much as the bookkeeping of a line
_BYTES_A_ZERO = 4  # digits in UTF-16 have a zero in every two bytes and UTF-8 has none, so this lies between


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
    for character, replacement in _PLAIN.items():
        content = content.replace(character, replacement)
    return content


def decode(path: Path) -> str:
    """The text of a file, with plain line endings and minus signs."""
    require_room("its text", (path.stat().st_size,), _TEXT_COPIES)
    data = path.read_bytes()
    try:
        content = data.decode(_encoding(data))
    except UnicodeDecodeError:
        # Legacy code pages agree on digits and signs, so which one it is matters only to labels.
        content = data.decode("latin-1").translate(_WINDOWS_LETTERS)
    if "\0" in content:
        raise ValueError("it is not text, and its name does not end in .npy, .npz, .mat or .xlsx")
    content = re.sub("\r{1,2}\n|[\r\u2028]", "\n", content)
    cells = sum(map(content.count, "\n\t;,|")) + content.count(" ") - content.count("  ") - content.count(", ")
    require_room("its cells", (cells + _LINE_CELLS * content.count("\n"),), _CELL_BYTES)
    return plain(content).rstrip(_DOS_END_OF_FILE)


def is_comment(line: str) -> bool:
    return _COMMENT.match(line.strip()) is not None and line.strip() not in _BLOCK_OPENS


def within_fence(content: str) -> str:
    """Of Markdown with one fenced block, that block. The lines keep their numbers."""
    parts = _FENCE.split(content)
    if len(parts) != 3:
        return content
    before, block, after = parts
    if _STARTS_A_ROW.search(before + after) is not None:
        return content  # some of the numbers may have been left outside
    return "\n" * before.count("\n") + block


def without_block_comments(content: str) -> str:
    """MATLAB's open and close on lines of their own, and nest. Each line of one becomes a plain comment."""
    if not any(mark in content for mark in _BLOCK_OPENS):
        return content
    lines = []
    depth = 0
    for line in content.split("\n"):
        if line.strip() in _BLOCK_OPENS:
            depth += 1
        lines.append("%" if depth > 0 else line)
        if depth > 0 and line.strip() in _BLOCK_CLOSES:
            depth -= 1
    if depth > 0:
        raise ValueError("a comment that opens with %{ is never closed")
    return "\n".join(lines)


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
    numbered = dict(enumerate(content.split("\n"), start=1))
    comments = {number: line.strip() for number, line in numbered.items() if is_comment(line)}
    lines = {number: line for number, line in numbered.items() if number not in comments and not _is_blank(line)}
    delimiter = find_delimiter(list(lines.values()))
    cells = {number: split(line, delimiter) for number, line in lines.items()}
    found = table(cells, semicolons=delimiter == ";", comments=comments)
    if 1 in found.values.shape:
        _require_no_lost_row(comments, cells, delimiter, height=len(found.values))
    return found if len(comments) == 0 else found._replace(skipped=(*found.skipped, "comments"))


def _require_no_lost_row(comments: dict[int, str], cells: dict[int, list[str]], delimiter: str, height: int) -> None:
    """A square matrix shows that no row is missing, but a single row or column does not."""
    rows = list(cells)[-height:]
    width = len(cells[rows[0]])
    for number, comment in comments.items():
        parts = split(comment, delimiter)
        is_like_a_row = len(parts) == width > 1 and all(map(is_number, parts[1:]))
        if is_like_a_row or _DAMAGED_ROW.match(comment) is not None:
            raise ValueError(f"line {number} may be a comment or a damaged row; delete it, or quote its first cell")


def _require_no_gap(lines: list[int], comments: Container[int]) -> None:
    """The lines of a single column may all be spaced out, but a gap in one place is a missing entry."""
    gaps = [(later - earlier, earlier) for earlier, later in pairwise(lines) if earlier + 1 not in comments]
    if len(gaps) > 0 and max(gaps)[0] > min(gaps)[0]:
        raise ValueError(f"line {max(gaps)[1] + 1}: the cell is empty")


def table(lines: dict[int, list[str]], *, semicolons: bool, comments: Container[int] = ()) -> Table:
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
            f"which is neither square nor a single row or column{_hint(len(rows), width)}"
        )
    if width == 1 and block.row_labels is None:
        _require_no_gap([row.line for row in rows], comments)
    labels = (_unguarded(block.row_labels), _unguarded(block.column_labels))
    return without_totals(Table(values.reshape(-1, width), *labels, block.skipped))


def _hint(height: int, width: int) -> str:
    hint = ""
    if width == height + 1 or width == 2:
        hint += ". If the first column is an index, delete it or give the table a header whose first cell is empty"
    if width == 2:
        hint += ". If it is one column with decimal commas, write them as points"
    if height == width + 1:
        hint += ". If the first line is a header of node numbers, delete it or begin it with '# '"
    return hint


def _unguarded(labels: Labels) -> Labels:
    return None if labels is None else tuple(label[1:] if _GUARDED_LABEL.match(label) else label for label in labels)


def _is_blank(line: str) -> bool:
    """A lone "" is not, since that is how CSV writes one empty cell."""
    return line.strip(' \t;,|"') == "" and line != '""'
