"""Find what separates the cells of a text, and split its lines."""

import csv

from .numerals import QUOTED_LENGTH, is_number
from .words import is_word

_MARKS = ("\t", ";", ",", "|")
_DELIMITERS = (*_MARKS, " ")  # a tie goes to the earlier one
_SAMPLE_LINES = 8  # the delimiter is judged on the last lines, as titles and headers come first

# What a cell with a digit in it says for a delimiter. A number outweighs a label such as x1 beside it.
_NUMBER_MERIT = 2
_OTHER_MERIT = -1


def find_delimiter(lines: list[str]) -> str:
    sample = lines[-_SAMPLE_LINES:]
    best = max(_DELIMITERS, key=lambda candidate: _merit(candidate, sample))
    if best != " " or len(sample) == 0 or '"' in sample[-1]:
        return best
    # A space also finds numbers inside labels such as "Floor 1", so any mark that fits is its rival.
    for mark in _MARKS:
        rows = [line for line in sample if any(map(is_number, split(line, mark)))]
        if sample[-1] in rows and all(_is_row(split(line, mark)) for line in rows):
            return _space_or(mark, rows)
    return best


def split(line: str, delimiter: str) -> list[str]:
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
        for cell in split(line, delimiter):
            if any(map(str.isdigit, cell)):
                merit += _NUMBER_MERIT if is_number(cell) else _OTHER_MERIT
    return merit


def _is_row(cells: list[str]) -> bool:
    """Whether there are several, and each is a number or a label."""
    filled = [cell for cell in cells if cell != ""]
    return len(filled) > 1 and all(is_number(cell) or is_word(cell) for cell in filled)


def _space_or(mark: str, lines: list[str]) -> str:
    """For lines that the mark splits into labels and numbers."""
    rows = [split(line, " ") for line in lines]
    labels = [tuple(cell for cell in cells if not is_number(cell)) for cells in rows]
    if all(len(words) == 0 for words in labels):
        return " "  # there is no label to cut in two
    are_rows = all(map(_is_row, rows)) and len(set(map(len, rows))) == 1
    if not are_rows or len(set(labels)) < len(labels):
        return mark
    quoted = lines[-1][:QUOTED_LENGTH]
    raise ValueError(f"the cells of {quoted!r} may be separated by spaces or by {mark!r}; put the labels in quotes")
