"""The one grammar of numbers: as programs write them, and as spreadsheets do with either decimal mark."""

import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np

QUOTED_LENGTH = 40  # of a bad cell in a message: any number fits, and a runaway line does not

_SPACES = " '’"  # they separate thousands under either decimal mark


def _unsigned(whole: str, mark: str) -> str:
    return rf"(?:(?:{whole}(?:[{mark}]\d*+)?|[{mark}]\d++)(?:[ed][-+]?\d+)?|inf(?:inity)?|nan)"


def _grouped(separator: str) -> str:
    return rf"(?:\d+|[1-9]\d{{0,2}}(?:[{separator}{_SPACES}]\d{{3}})+)"


def _grammar(unsigned: str) -> re.Pattern[str]:
    """Real and complex numbers."""
    number = rf"[-+]?{unsigned}(?:[ij]| ?(?:\+-|[-+]) ?{unsigned}[ij])?"
    # Brackets around a real number would be an accountant's minus sign, so only complex ones may have them.
    return re.compile(rf"{number}|\((?=.*[ij]\)){number}\)", re.IGNORECASE | re.ASCII)


UNSIGNED = _unsigned(r"\d++", ".")
"""The pattern of a real number without its sign, as programs write it: with a point, and no separators."""

_PLAIN = _grammar(UNSIGNED)
_GRAMMARS = {".": _grammar(_unsigned(_grouped(","), ".")), ",": _grammar(_unsigned(_grouped("."), ","))}


def plain_number(word: str) -> complex:
    """The value of a number as programs write it."""
    if _PLAIN.fullmatch(word) is None:
        raise ValueError(f"{word[:QUOTED_LENGTH]!r} is not a number")
    return complex(spelled_for_python(word))


def spelled_for_python(word: str) -> str:
    """Without Fortran's exponent, MATLAB's imaginary unit, and the "+-" of old versions of NumPy."""
    word = word.lower().replace("d", "e").replace("+-", "-")
    return re.sub(r"i(?=\)?$)", "j", word)


def is_number(cell: str) -> bool:
    return any(grammar.fullmatch(cell) is not None for grammar in _GRAMMARS.values())


def real_if_possible(values: np.ndarray) -> np.ndarray:
    return values if values.imag.any() else values.real.copy()


def convert(cells: list[str], place: Callable[[int], str], *, semicolons: bool) -> np.ndarray:
    """The values of all cells, under one decimal mark. `place` gives the words for where a cell is."""
    # The quick way, for plain numbers. Python would also read 1_000, which no spreadsheet means as a number.
    if not semicolons and "_" not in "".join(cells):
        with suppress(ValueError):
            return np.array(cells, dtype=float)

    mark = _proven_mark(cells, place)
    if mark is None:
        mark = _customary_mark(cells, place, semicolons=semicolons)
    replacements: dict[str, str | int | None] = dict.fromkeys(_SPACES + ".,")  # separators of thousands go
    replacements[mark] = "."
    translation = str.maketrans(replacements)
    return real_if_possible(np.array([complex(spelled_for_python(cell.translate(translation))) for cell in cells]))


def _proven_mark(cells: list[str], place: Callable[[int], str]) -> str | None:
    """The decimal mark that some cell needs, if any does. Every cell must be a number under it."""
    proof: dict[str, int] = {}  # for each mark, the first cell that only it explains
    for i, cell in enumerate(cells):
        if cell == "":
            raise ValueError(f"{place(i)}: the cell is empty")
        marks = [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(cell) is not None]
        if len(marks) == 0:
            raise ValueError(f"{place(i)}: {cell[:QUOTED_LENGTH]!r} is not a number")
        if len(marks) == 1:
            proof.setdefault(marks[0], i)
    if "." in proof and "," in proof:
        point = proof["."]
        comma = proof[","]
        raise ValueError(
            f"{cells[point]!r} at {place(point)} has a decimal point, "
            f"but {cells[comma]!r} at {place(comma)} has a decimal comma; use one of the two"
        )
    return next(iter(proof), None)


def _customary_mark(cells: list[str], place: Callable[[int], str], *, semicolons: bool) -> str:
    """The mark for a table in which every point or comma could also separate thousands."""
    customary = "," if semicolons else "."
    other = "." if semicolons else ","
    doubtful = [i for i, cell in enumerate(cells) if other in cell]
    if len(doubtful) == 0:
        return customary
    if semicolons and len(doubtful) == len(cells):
        return other  # a fixed format with three decimals
    first = doubtful[0]
    raise ValueError(
        f"{place(first)}: {other!r} in {cells[first]!r} may mark decimals or thousands; "
        "save the numbers without thousands separators, and with more than three decimals"
    )
