"""Matrices in brackets, as MATLAB, NumPy and JSON print them, alone or several with names."""

import json
import re
from typing import Any

import numpy as np

from .numerals import QUOTED_LENGTH, UNSIGNED, plain_number, real_if_possible
from .words import SPREADSHEET_ERROR

_OPENING = r"(?:(?:np\.|numpy\.)?(?:array|matrix|tensor)\s*\(\s*)?"
_KEYWORDS = r"(?:\s*,\s*\w+=[\w.'\"]+)*"  # such as dtype=float32
_STATEMENT = re.compile(
    r"\s*+(?:(?P<name>\w++)\s*+=\s*+)?"
    rf"(?:(?P<opening>{_OPENING})(?P<matrix>\[[^=]*\]){_KEYWORDS}\s*\)?|(?P<scalar>[-+]?{UNSIGNED}(?![^\s;])))"
    r"[ \t]*;?\s*",
    re.IGNORECASE,
)
_NAMED_SCALARS = r"(?:\w++\s*+=\s*+[-+.\d][^\s;]*+\s*+;?\s*+)*"
_BEGINS = re.compile(rf"\s*+{_NAMED_SCALARS}(?:\w+\s*=\s*)?{_OPENING}\[\s*(?:\[|[-+(]*{UNSIGNED})", re.IGNORECASE)
_PERCENTAGE = r"(?<=\d)%(?:[,;\]]|$| +[-+.\d])"
_COMMENT = re.compile(rf"(?=[#%])(?!{SPREADSHEET_ERROR}|#\d|{_PERCENTAGE}).*", re.MULTILINE)
_EMPTY_CELL = re.compile(r"[,;\[]\s*+,")
_JSON_OBJECT = re.compile(r'\{\s*"')
_ROW_LABEL = re.compile(r"\[\d+,?\][ \t,;]*[-+.\d]")  # R starts a row with [1,], which is no matrix

_SAMPLE_LENGTH = 4000  # characters in which the first matrix must begin, after any comments
_LINE_WIDTH = 75  # at which NumPy wraps what it prints


def _without_comments(content: str) -> str:
    return _COMMENT.sub("", content)


def has_brackets(content: str) -> bool:
    start = _without_comments(content).lstrip()[:_SAMPLE_LENGTH]
    if _JSON_OBJECT.match(start) is not None:
        return True
    return _BEGINS.match(start) is not None and _ROW_LABEL.match(start) is None


def parse(content: str) -> Any:
    """One matrix, or a dict of the named ones."""
    if content.lstrip().startswith("{"):
        return json.loads(content, object_pairs_hook=_from_json_object)

    content = _without_comments(content)
    found: dict[str | None, np.ndarray] = {}
    place = 0
    while place < len(content):
        statement = _STATEMENT.match(content, place)
        # Only the first statement may go without a name.
        if statement is None or (statement["name"] is None and len(found) > 0):
            line = content.count("\n", 0, place) + 1
            rest = content[place:].strip()
            raise ValueError(f"line {line}: {rest[:QUOTED_LENGTH]!r} is not a matrix in closed brackets")
        text = statement["matrix"]
        if text is None:
            text = f"[{statement['scalar']}]"
        try:
            found[statement["name"]] = _matrix(text, is_python=statement["opening"] not in (None, ""))
        except ValueError as error:
            line = content.count("\n", 0, max(statement.start("matrix"), statement.start("scalar"))) + 1
            raise ValueError(f"the matrix from line {line}: {error}") from None
        place = statement.end()
    return found.get(None, found)  # the matrix without a name, if there is one


def _from_json_object(fields: list[tuple[str, Any]]) -> dict[str, Any]:
    found = {key: _from_json(item) for key, item in fields}
    if len(found) < len(fields):
        raise ValueError("an object in it has the same key twice; keep the one that is meant")
    return found


def _from_json(item: Any) -> Any:
    if isinstance(item, int | float):
        item = [item]
    if not isinstance(item, list):
        return item
    try:
        return _matrix(json.dumps(item), is_python=True)
    except ValueError as error:
        return f"list that is no matrix ({error})"


def _matrix(text: str, *, is_python: bool) -> np.ndarray:
    is_nested = "[" in text[1:]
    if not is_nested:
        text = re.sub(r"\.\.\.[ \t]*\n", " ", text)  # MATLAB's continuation
    if "..." in text:
        raise ValueError("it was printed with '...' in place of most entries; save it with numpy.save or savetxt")

    # NumPy pads the real part of a complex number, while to MATLAB 1 +2i is two numbers.
    is_from_numpy = is_nested or re.search(r"\d\.? +[-+][\d.]+j", text) is not None
    gap = r"[ \t]*" if is_from_numpy else r"[ \t]+"
    text = re.sub(rf"(?<=[\d.])[ \t]*([-+]){gap}({UNSIGNED}[ij])", r"\1\2", text, flags=re.IGNORECASE)

    cells = _nested_cells(text) if is_nested else _flat_cells(text, is_python)
    words = np.array(cells, object)
    if not all(isinstance(word, str) for word in words.flat):
        raise ValueError("its rows differ in length")
    values = np.array([plain_number(word) for word in words.flat])
    return real_if_possible(values.reshape(words.shape))


def _nested_cells(text: str) -> list[Any]:
    """The words of [[1 2] [3 4]], by way of JSON."""
    text = re.sub(r"[^\s,\[\]]+", _quoted, text)
    text = re.sub(r'""|"\s+"', '","', text)  # commas between words
    text = re.sub(r"(?<=[\]\"])\s*(?=[\[\"])", ",", text)  # and between rows
    text = re.sub(r",\s*\]", "]", text)  # but none at the end
    try:
        return json.loads(text)
    except ValueError:
        raise ValueError("its brackets or commas do not match") from None


def _flat_cells(text: str, is_python: bool) -> list[str] | list[list[str]]:
    """The words of [1 2; 3 4], or of a vector."""
    if _EMPTY_CELL.search(text) is not None:
        raise ValueError("a cell before a comma is empty")
    lines = re.split(r"[;\n]", text[1:-1])
    rows = [line.replace(",", " ").split() for line in lines]
    rows = [row for row in rows if len(row) > 0]
    if len(rows) < 2 or ";" in text or not (is_python or _is_wrapped_vector(text, rows)):
        return rows
    return [cell for row in rows for cell in row]


def _is_wrapped_vector(text: str, rows: list[list[str]]) -> bool:
    """A long vector is printed on several lines, which are no rows."""
    *full, _ = text.split("\n")
    if all(line.rstrip().endswith(",") for line in full):
        is_wrapped = True
    else:
        # NumPy breaks a line only where the next number would not fit.
        widths = [len(line.rstrip()) for line in full]
        cell = max(widths) / len(rows[0])
        are_full = all(_LINE_WIDTH - 2 * cell < width <= _LINE_WIDTH for width in widths)
        is_wrapped = are_full and {len(row) for row in rows[:-1]} == {len(rows[0])} and len(rows[-1]) <= len(rows[0])
    if is_wrapped and len(rows) == len(rows[0]):
        raise ValueError(
            f"its {len(rows)} lines may be the rows of a matrix, or a long vector as NumPy prints it. End each row "
            "of a matrix with a semicolon, and put a vector on one line"
        )
    return is_wrapped


def _quoted(word: re.Match[str]) -> str:
    return json.dumps(word.group().strip('"'))
