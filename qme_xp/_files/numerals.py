"""Numbers as spreadsheets, MATLAB and NumPy spell them, with either decimal mark."""

import re
from collections.abc import Callable

import numpy as np

_SPACES = " '’"


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+)"
    real = rf"(?:(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[ed][-+]?\d+)?|inf(?:inity)?|nan)"
    number = rf"[-+]?{real}(?:[ij]| ?(?:\+-|[-+]) ?{real}[ij])?"
    # Brackets around a real number would be an accountant's minus sign, so only complex ones may have them.
    return re.compile(rf"{number}|\((?=.*[ij]\)){number}\)", re.IGNORECASE | re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def is_number(cell: str) -> bool:
    return any(grammar.fullmatch(cell) for grammar in _GRAMMARS.values())


def convert(cells: list[str], place: Callable[[int], str], *, semicolons: bool) -> np.ndarray:
    """The values of all cells, under one decimal mark. `place` gives the words for where a cell is."""
    if not semicolons and "_" not in "".join(cells):
        try:
            return np.array(cells, dtype=float)
        except ValueError:
            pass

    proof: dict[str, int] = {}  # for each mark, the first cell that only it explains
    for i, cell in enumerate(cells):
        marks = [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(cell)]
        if not marks:
            raise ValueError(f"{place(i)}: {cell[:40]!r} is not a number" if cell else f"{place(i)}: the cell is empty")
        if len(marks) == 1:
            proof.setdefault(marks[0], i)
    if len(proof) == 2:
        point, comma = (f"{cells[proof[mark]]!r} at {place(proof[mark])}" for mark in ".,")
        raise ValueError(f"{point} has a decimal point, but {comma} has a decimal comma; use one of the two")
    mark = next(iter(proof), None) or _customary_mark(cells, place, semicolons)

    table = str.maketrans({"d": "e", **dict.fromkeys(_SPACES + ".,"), mark: "."})
    spelled = (re.sub(r"i(?=\)?$)", "j", cell.lower().translate(table)).replace("+-", "-") for cell in cells)
    values = np.array([complex(cell) for cell in spelled])
    return values if values.imag.any() else values.real.copy()


def _customary_mark(cells: list[str], place: Callable[[int], str], semicolons: bool) -> str:
    """The mark for a table in which every point or comma could also separate thousands."""
    customary, other = ",." if semicolons else ".,"
    doubtful = next((i for i, cell in enumerate(cells) if other in cell), None)
    if doubtful is None:
        return customary
    if all(other in cell for cell in cells) and semicolons:
        return other  # a fixed format with three decimals
    raise ValueError(
        f"{place(doubtful)}: {other!r} in {cells[doubtful]!r} may mark decimals or thousands; "
        "save the numbers without thousands separators, and with more than three decimals"
    )
