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
    re.compile(r"^(?:Name: .*)?dtype: \w+ *$", re.MULTILINE): (
        "it is a printed pandas Series, whose index is no entry; save it with to_csv"
    ),
}
_SAMPLE_LENGTH = 2000  # characters at either end in which they are looked for
_INDEX_NAMES = {"row", "rows", "i", "irow"}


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
    if widths == {2} and len(grid) == 2 and has_own_names and [cells[0] for cells in grid] in (["0", "1"], ["1", "2"]):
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


def _are_triplets(header: Sequence[str], grid: list[list[str]], has_own_names: bool) -> bool:
    places = [(row, column) for row, column, _ in grid]
    if len(grid) < 2 or not all(index.isdecimal() and len(index) < 10 for place in places for index in place):
        return False
    if len(header) == 3 and header[0].lower() in _INDEX_NAMES:
        return True
    if len(set(places)) < len(places) or max(int(index) for place in places for index in place) > len(grid):
        return len(grid) > 4
    if len(grid) == 3:
        return has_own_names or not any(value.lstrip("-").isdecimal() for _, _, value in grid)
    return len(grid) != 4 or grid[0] not in (["0", "1", "2"], ["1", "2", "3"])  # a header that counts the columns
