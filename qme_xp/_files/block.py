"""Find the block of numbers in a grid of cells, among titles, margins and labels.

A header is a row of labels above the numbers, and an index is a column of labels beside them.
"""

from collections import Counter
from itertools import takewhile
from typing import NamedTuple

from .labels import Labels
from .lookalikes import refuse_indices
from .numerals import QUOTED_LENGTH, is_number
from .totals import is_total
from .words import is_text, is_word

_MIN_LABELS = 2  # a single word, 0 or 1 is too little to tell labels from data


class Row(NamedTuple):
    line: int
    cells: list[str]


class Block(NamedTuple):
    """Rows of equal length, whose cells are numbers from `first_column` on."""

    rows: list[Row]
    first_column: int
    row_labels: Labels
    column_labels: Labels
    skipped: tuple[str, ...]  # in words


class _Table(NamedTuple):
    names: list[str]  # the cells of the header
    rows: list[Row]  # those below it
    has_index: bool


def padded(cells: list[str], width: int) -> list[str]:
    return cells + [""] * (width - len(cells))


def find_block(given: list[Row]) -> Block:
    data = _without_notes(given)
    headings, rows = _split_off_headings(_with_index_first(_with_grand_total(data)))
    header = _header_among(headings, rows)
    width = _block_width(rows)
    is_labelled_column = width == 2 and (len(rows) > 2 or is_word(rows[-1].cells[0]))
    is_diagonal = len(rows) == 1 or width == 1 or is_labelled_column
    if is_diagonal:
        _require_whole_diagonal(headings, rows, width)
    margin = _left_margin(header, rows, width)

    # A header of numbers has passed for a row of the matrix so far.
    if _has_numbered_header([row.cells[margin:width] for row in rows]):
        table = _under_numbers(rows, margin, width)
    else:
        table = _under_words(header, rows, margin, width)

    first_column = margin + 1 if table.has_index else margin
    index = tuple(row.cells[margin] for row in table.rows) if table.has_index else None
    skipped = _skipped([row for row in given if row.line < table.rows[0].line], index, is_diagonal)
    return Block(
        rows=table.rows,
        first_column=first_column,
        row_labels=index,
        column_labels=_column_labels(table.names, width - first_column, width),
        skipped=skipped if data is given else (*skipped, "the notes beside them"),
    )


def _under_numbers(rows: list[Row], margin: int, width: int) -> _Table:
    """The table whose first row numbers its columns."""
    header = rows[0].cells
    body = [_trimmed(row, width) for row in rows[1:]]
    return _Table(header[: _extent(header)], body, has_index=width - margin > 1)


def _under_words(header: list[str], rows: list[Row], margin: int, width: int) -> _Table:
    """The table under a header of words, or under none."""
    names = header[: _extent(header)]
    body = [_trimmed(row, width) for row in rows]
    refuse_indices(names[margin:] if len(names) == width else [], [row.cells[margin:] for row in body])

    has_index = width - margin > 1 and _is_index([row.cells[margin] for row in body], names, margin, width)
    first_column = margin + 1 if has_index else margin
    if _starts_with_positions(body, first_column, has_header=len(names) > 0):
        return _Table(body[0].cells[first_column:], body[1:], has_index)
    return _Table(names, body, has_index)


def _column_labels(names: list[str], columns: int, width: int) -> Labels:
    """A header may have cells above the margin and the index, or none."""
    labels = names[-columns:]
    fits = len(names) in (columns, width) and "" not in labels
    return tuple(labels) if fits else None


def _skipped(above: list[Row], index: Labels, is_diagonal: bool) -> tuple[str, ...]:
    skipped = []
    if len(above) > 0:
        noun = "line" if len(above) == 1 else "lines"
        numbers = ", ".join(str(row.line) for row in above)
        nearest = " ".join(above[-1].cells).strip()[:QUOTED_LENGTH]
        quote = f" (down to {nearest!r})" if is_diagonal else ""  # which cannot show that it has lost no entry
        skipped.append(f"{noun} {numbers} above the numbers{quote}")
    if index is not None:
        skipped.append(f"a column of labels ({index[0]}, ...)")
    return tuple(skipped)


def _without_notes(rows: list[Row]) -> list[Row]:
    """Cut off the words to the right of a square table whose rows have labels."""
    margin = _left_margin([], rows, _commonest_extent(rows))
    filled = [row.cells[margin:] for row in reversed(rows)]
    body = list(takewhile(lambda cells: any(map(is_number, cells[1:2])) and cells[0] != "", filled))
    labels = [cells[0] for cells in reversed(body)]
    notes = [cell for cells in body for cell in cells[1 + len(body) :] if cell != ""]
    are_notes = any(map(is_word, notes)) and not any(map(is_number, notes))
    if len(body) < _MIN_LABELS or not are_notes or not (_are_labels(labels) or _counts(labels)):
        return rows
    # A header may have no cell above the labels.
    end = margin + len(body)
    return [Row(line, cells[: end if sorted(cells[margin:end]) == sorted(labels) else end + 1]) for line, cells in rows]


def _with_grand_total(rows: list[Row]) -> list[Row]:
    """The cell where a last row and column of totals meet may be blank. NaN fills it, as that cannot pass for data."""
    if len(rows) <= _MIN_LABELS:
        return rows
    line, cells = rows[-1]
    corner = _extent(cells)
    is_short = _extent(rows[-2].cells) == corner + 1
    has_column = any(is_total(cell) for row in rows for cell in row.cells[corner : corner + 1])
    if not (is_short and has_column and any(map(is_total, cells[:corner]))):
        return rows
    return [*rows[:-1], Row(line, [*cells[:corner], "nan", *cells[corner + 1 :]])]


def _with_index_first(rows: list[Row]) -> list[Row]:
    """Move a last column of names to the front."""
    if len(rows) == 0:
        return rows
    width = _extent(rows[-1].cells)
    last = width - 1
    if not is_word(rows[-1].cells[last]):
        return rows  # before the search below, which looks at every cell
    body = [row.cells for row in rows if not _is_heading(row.cells, width)]
    if len(body) < _MIN_LABELS or last not in (1, len(body)):  # the rest must be one column, or square
        return rows
    for cells in body:
        if len(cells) < width or not is_number(cells[0]) or not is_word(cells[last]):
            return rows

    moved = []
    for row in rows:
        cells = padded(row.cells, width)
        moved.append(Row(row.line, [cells[last], *cells[:last]]))
    return moved


def _split_off_headings(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The lines above the numbers, and the others."""
    width = _commonest_extent(rows)
    is_labelled = len(rows) > 0 and is_word(rows[-1].cells[0])
    for position, row in enumerate(rows):
        # Among rows that have labels, "Table 1" could be a row that has lost cells, unless it is not missed.
        if is_labelled and any(map(is_number, row.cells)) and len(rows) - position - 1 < max(width - 1, _MIN_LABELS):
            return rows[:position], rows[position:]
        if not (
            _is_heading(row.cells, width) or _is_spare_title(row.cells, width, rows_below=len(rows) - position - 1)
        ):
            return rows[:position], rows[position:]
    raise ValueError("it holds no rows of numbers")


def _header_among(headings: list[Row], rows: list[Row]) -> list[str]:
    """The one that repeats the rows' labels, or else the last in which no label comes twice, as units do."""
    labels = {row.cells[0] for row in rows if is_text(row.cells[0])}
    filled = [[cell for cell in heading.cells if cell != ""] for heading in headings]
    repeating = [k for k, cells in enumerate(filled) if len(labels) > 1 and labels <= set(cells)]
    distinct = [k for k, cells in enumerate(filled) if len(set(cells)) == len(cells)]
    if len(repeating) > 0:
        return headings[repeating[-1]].cells
    return headings[distinct[-1]].cells if len(distinct) > 0 else []


def _require_whole_diagonal(headings: list[Row], rows: list[Row], width: int) -> None:
    """A square matrix shows that no entry is missing, but a single row or column does not."""
    if width == 2 and is_total(rows[-1].cells[0]):
        raise ValueError(f"line {rows[-1].line} may be a total or an entry; delete it, or give it another label")
    if len(headings) == 0:
        return
    line, cells = headings[-1]
    if len(rows) == 1 and width < _extent(cells) <= len(rows[0].cells):
        raise ValueError(f"line {rows[0].line}, column {width + 1}: the cell is empty")
    lacks_value = width == len(cells) == 2 and cells[1] == "" and is_text(rows[0].cells[0])
    has_number = len(headings) > 1 and any(map(is_number, " ".join(cells[width - 1 :]).split()))
    if len(rows) > 1 and (lacks_value or has_number):
        raise ValueError(f"line {line} may be a title or a damaged entry; mend it, or begin it with '# '")


def _block_width(rows: list[Row]) -> int:
    """The length of a row, without the right margin."""
    # Two rows have no majority. Among rows of one length, an empty last cell is a gap rather than a margin.
    if len(rows) == 2 or all(len(row.cells) == len(rows[0].cells) for row in rows):
        return max(_extent(row.cells) for row in rows)
    return _commonest_extent(rows)


def _left_margin(header: list[str], rows: list[Row], width: int) -> int:
    """How many columns are empty throughout."""
    grid = [row.cells for row in rows]
    if _extent(header) == width:
        grid.append(header)
    for column in range(width):
        if any(column < len(cells) and cells[column] != "" for cells in grid):
            return column
    return 0


def _trimmed(row: Row, width: int) -> Row:
    extent = _extent(row.cells)
    if not extent <= width <= len(row.cells):
        raise ValueError(f"line {row.line} has {extent} cells, where other rows have {width}")
    return Row(row.line, row.cells[:width])


def _is_index(column: list[str], names: list[str], first: int, width: int) -> bool:
    """Whether the first column labels the rows. `names` are the cells of the header."""
    has_blank_corner = len(names) == width and names[first] == ""
    if has_blank_corner or _are_labels(column):
        return True
    n = len(column)
    if width - first != n + 1:  # numbers are labels only if the matrix is square without them
        return False
    if n >= _MIN_LABELS and _counts(column):
        return True
    # An index of any numbers is one if the header repeats it.
    return n >= _MIN_LABELS and sorted(names[-n:]) == sorted(column)


def _starts_with_positions(rows: list[Row], first: int, has_header: bool) -> bool:
    """Whether the first row only counts the columns from `first` on."""
    top = rows[0].cells[first:]
    below = rows[1:]
    if top == ["0"] and len(below) > 0:
        return first == 0 and not has_header  # pandas heads an unnamed column so. One that is in doubt was refused
    return len(below) == len(top) >= _MIN_LABELS and _counts(top)


def _has_numbered_header(grid: list[list[str]]) -> bool:
    """Whether the first row numbers the columns, above an index column. Its corner is empty, a name or absent."""
    top, *below = grid
    index = [cells[0] for cells in below if len(cells) > 0]
    n = len(index)
    if n < _MIN_LABELS:
        return False
    row_length = len(below[0])

    is_plain = all(cell.isdigit() or is_text(cell) for cell in index)
    repeats_index = sorted(top[-n:]) == sorted(index)
    if is_plain and repeats_index and row_length == n + 1:
        return len(top) == n or not is_number(top[0])

    if not (_counts(index) or _are_labels(index)):
        return False
    if len(top) == row_length - 1:  # no corner
        return _counts(top) and len(top) == n

    # In a table whose rows all have names, the first is a header only if the matrix is square without it.
    corner = top[0]
    positions = top[1:]
    is_square = len(positions) == n
    is_series = positions == ["0"] and (corner == "" or _counts(index))
    return not is_number(corner) and _counts(positions) and (is_square or is_series)


def _is_heading(cells: list[str], width: int) -> bool:
    """Whether a line above the numbers is a title or a header. One that could be a damaged row is neither."""
    filled = [cell for cell in cells if cell != ""]
    words = sum(map(is_word, filled))
    if words == len(filled):
        return True
    if _extent(cells) == width:
        # Only a header has a blank corner. Its labels may be like 1x, or a few of them like inf.
        return cells[0] == "" and width > 2 and (2 * words >= width - 1 > 2 or not any(map(is_number, filled)))
    # A title such as "Table 1", or a rule of dashes, is told from a row by its length.
    has_digit = any(character.isdigit() for cell in filled for character in cell)
    return not has_digit or 2 * words > len(filled) or (is_word(filled[0]) and 2 * words >= len(filled) - 1)


def _is_spare_title(cells: list[str], width: int, rows_below: int) -> bool:
    """Whether a line is mostly words, such as "Test number 3", and the matrix is whole without it."""
    return is_word(cells[0]) and 2 * sum(map(is_word, cells)) > width and rows_below >= width > 1


def _are_labels(cells: list[str]) -> bool:
    return all(map(is_word, cells))


def _counts(cells: list[str]) -> bool:
    """Whether the cells are default labels: 0, 1, 2, ... or 1, 2, 3, ..."""
    try:
        labels = [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return False
    return any(labels == list(range(start, start + len(cells))) for start in (0, 1))


def _extent(cells: list[str]) -> int:
    """The length without trailing empty cells."""
    length = len(cells)
    while length > 0 and cells[length - 1] == "":
        length -= 1
    return length


def _commonest_extent(rows: list[Row]) -> int:
    """A tie goes to the lower row, as titles come first."""
    counts = Counter(_extent(row.cells) for row in reversed(rows))
    return max(counts, key=lambda extent: counts[extent], default=0)
