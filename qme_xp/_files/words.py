"""Tell a word, which may be skipped as a title or a label, from what could be a damaged number, which may not."""

import re

from .numerals import is_number

# In any language: #REF!, #NAME?, #N/A, or the ### of a column that is too narrow.
SPREADSHEET_ERROR = r"#(?:[^\s,;|\]]++(?<=[!?])|N/?[A-Z.]{1,2}\b|GETTING_DATA|##+(?:[,;|\t]|$))"

_MISSING = re.compile(
    rf"{SPREADSHEET_ERROR}.*"
    r"|\W*(?:n/?a|n\.a|na[nt]|null|none|nil|missing|unknown|tb[acd]|true|false|err(?:or)?(?::\d+)?|inf)\W*",
    re.IGNORECASE,
)
_MISSPELLED = re.compile(r"[-+]?[\dOolI]++[.,]\d++|np\.\w+\(.*\)")  # a letter for a digit, or NumPy's repr
# Words that begin with a number. A quantity such as "500 tons" is none of them.
_ORDINAL = re.compile(
    r"\d+(?:st|nd|rd|th)\b"  # 2nd
    r"|\d+\. +[^\W\d]{4}"  # 2. Stock
    r"|(?:19[5-9]\d|20[1-9]\d) +[^\W\d]{4}"  # 2024 results
    r"|\d+ +[^\W\d]{4,}+[- ]+[^\W\d]",  # 3 storey frame
    re.IGNORECASE,
)
_R_POSITION = re.compile(r"\[(?:\d+,?|,\d+)\]")  # as R prints them
_BEGINS_WITH_LETTER = re.compile(r"\W*+[^\W\d]")


def is_word(cell: str) -> bool:
    if is_number(cell) or cell.startswith("="):
        return False
    if _MISSING.fullmatch(cell) is not None or _MISSPELLED.fullmatch(cell) is not None:
        return False
    return any(pattern.match(cell) is not None for pattern in (_BEGINS_WITH_LETTER, _ORDINAL, _R_POSITION))


def is_text(cell: str) -> bool:
    """A word, or something like 1x that is a label only if the layout shows it to be."""
    return cell != "" and not is_number(cell)
