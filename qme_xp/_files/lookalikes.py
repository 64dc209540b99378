"""Name what looks like a matrix and may not be one, or is in a format that is not read, and say what to do."""

import re
from collections.abc import Sequence

_TO_MARKET = "build it with scipy.sparse.coo_array((values, (rows, columns))), and save it with scipy.io.mmwrite"
_ABAQUS = re.compile(r"^ *-?\d+, *\d, *-?\d+, *\d, *[-+]?\d\.\d+e[-+]\d+ *$", re.MULTILINE | re.IGNORECASE)

_EXPORTS = {
    re.compile(r"\A\s*\{\s*\{"): "it is in Mathematica's braces; replace them by square brackets, or export it as CSV",
    re.compile(r"^ *\(\d+, ?\d+\)[ \t]+[-+(]?\d", re.MULTILINE): (
        "it is a printed sparse matrix, whose indices are no entries; save it with scipy.sparse.save_npz, "
        "scipy.io.mmwrite or MATLAB's save"
    ),
    re.compile(r"\d [-+] +[\d.]++(?:e[-+]\d+)?i +[-+]?\d"): (
        "it has complex numbers as MATLAB displays them, with spaces inside; use save or writematrix there"
    ),
    re.compile(r"^ *(?:1\.0e[-+]\d+ \*|Columns? \d+(?: through \d+)?) *$", re.MULTILINE): (
        "it is a matrix as MATLAB displays it, with a common factor or in parts; use save or writematrix there"
    ),
    re.compile(r"^\w+ *= *[^\s\[]+ *\* *\[", re.MULTILINE): (
        "it holds a product, which is not worked out; write the entries themselves"
    ),
    re.compile(r"^(?:Name: .*)?dtype: \w+ *$", re.MULTILINE): (
        "it is a printed pandas Series, whose index is no entry; save it with to_csv"
    ),
}
_SAMPLE_LENGTH = 2000  # characters at either end in which they are looked for
_ROW_NAMES = {"row", "rows", "i", "irow"}
_INDEX_NAMES = {*_ROW_NAMES, "id", "index", "no", "nr", "node", "dof", "floor", "storey", "story", "level", "site"}
_MOST_INDEX_DIGITS = 9


def refuse_export(content: str) -> None:
    sample = content[:_SAMPLE_LENGTH] + "\n" + content[-_SAMPLE_LENGTH:]
    for pattern, advice in _EXPORTS.items():
        if pattern.search(sample) is not None:
            raise ValueError(advice)


def without_banner(content: str) -> ValueError:
    """The error for a .mtx file that is not Matrix Market's."""
    if _ABAQUS.search(content[:_SAMPLE_LENGTH]) is not None:
        return ValueError(
            "it is Abaqus's .mtx, with a node and a degree of freedom for each index, not Matrix Market; export it "
            f"with FORMAT=COORDINATE, then {_TO_MARKET}"
        )
    return ValueError(
        "line 1 is not a Matrix Market banner (%%MatrixMarket matrix ...). For triplets, as Abaqus writes them with "
        f"FORMAT=COORDINATE, {_TO_MARKET}"
    )


def refuse_indices(header: Sequence[str], grid: list[list[str]]) -> None:
    """For the rows below the `header`, which is empty if there is none."""
    if len(header) > 0 and header[0] == "":
        return  # the blank corner says which column is the index
    widths = {len(cells) for cells in grid}
    has_own_names = len(header) in widths and len({name.rstrip("0123456789 ") for name in header}) > 1
    is_symmetric = grid == [list(cells) for cells in zip(*grid, strict=False)]

    if widths == {3} and _are_triplets(header, grid, has_own_names and not is_symmetric):
        raise ValueError(
            f"it looks like triplets of row, column and value. If so, {_TO_MARKET}. If it is the matrix itself, write "
            "its first column with decimal points"
        )
    if widths == {2} and len(grid) == 2 and has_own_names and _is_index(header[0], [cells[0] for cells in grid]):
        raise ValueError(
            f"its column {header[0]!r} looks like an index. If so, leave that name empty. If it is a 2 × 2 matrix, "
            "write the column with decimal points"
        )
    if widths == {1} and len(grid) > 1 and len(header) == 0 and grid[0] == ["0"] and _has_whole_number(grid[1:]):
        raise ValueError(
            "its first line, 0, may be the header that pandas gives to a column, or an entry. Delete the header, or "
            "write the entry as 0.0"
        )


def _has_whole_number(grid: list[list[str]]) -> bool:
    """pandas gives each real number a decimal mark, so without any such number the 0 is its header."""
    return any(cells[0].lstrip("-").isdecimal() for cells in grid)


def _is_index(name: str, column: list[str]) -> bool:
    if column in (["0", "1"], ["1", "2"]):
        return True
    return name.lower().strip(".") in _INDEX_NAMES and all(map(str.isdecimal, column))


def _are_triplets(header: Sequence[str], grid: list[list[str]], has_own_names: bool) -> bool:
    indices = [index for cells in grid for index in cells[:2]]
    if len(grid) < 2 or not all(index.isdecimal() and len(index) <= _MOST_INDEX_DIGITS for index in indices):
        return False
    if len(header) == 3 and header[0].lower() in _ROW_NAMES:
        return True
    places = [(int(row), int(column)) for row, column, _ in grid]
    values = [value for _, _, value in grid]
    if len(set(places)) < len(places) or max(map(int, indices)) > len(grid):
        return len(grid) > 4  # unlikely places, but so many rows of three are no matrix either
    if len(grid) == 3:
        has_whole_value = any(value.lstrip("-").isdecimal() for value in values)
        is_a_listing = "0" not in values and _list_a_matrix(places)
        return has_own_names or not has_whole_value or is_a_listing
    is_under_a_count = len(grid) == 4 and grid[0] in (["0", "1", "2"], ["1", "2", "3"])
    return not is_under_a_count


def _list_a_matrix(places: list[tuple[int, int]]) -> bool:
    """Whether they come by rows or by columns, and hold the whole diagonal."""
    mirrored = [(column, row) for row, column in places]
    is_in_order = places == sorted(places) or mirrored == sorted(mirrored)
    return is_in_order and all((index, index) in places for place in places for index in place)
