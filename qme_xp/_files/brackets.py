"""Matrices in brackets, as MATLAB, NumPy and JSON print them, alone or several with names."""

import json
import re
from typing import Any

import numpy as np

_REAL = r"(?:(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?|inf(?:inity)?|nan)"
_OPENING = r"(?:(?:np\.|numpy\.)?(?:array|matrix|tensor)\s*\(\s*)?"
_STATEMENT = re.compile(
    rf"\s*(?:(\w+)\s*=\s*)?(?:{_OPENING}(\[[^=]*\])(?:\s*,\s*\w+=[\w.'\"]+)*\s*\)?"
    rf"|([-+]?{_REAL}(?![^\s;])))[ \t]*;?\s*",
    re.I,
)
_BEGINS = re.compile(
    rf"\s*(?:\w+\s*=\s*[-+.\d][^\s;]*\s*;?\s*)*(?:\w+\s*=\s*)?{_OPENING}\[\s*(?:\[|[-+(]*{_REAL})", re.I
)


def _plain(content: str) -> str:
    return re.sub(r"[#%].*", "", content)


def has_brackets(content: str) -> bool:
    start = _plain(content[:4000]).lstrip()
    return bool(re.match(r'\{\s*"', start)) or (
        bool(_BEGINS.match(start)) and not re.match(r"\[\d+,?\][ \t,;]*[-+.\d]", start)
    )


def parse(content: str) -> Any:
    """One matrix, or a dict of the named ones."""
    if content.lstrip().startswith("{"):
        return json.loads(content, object_hook=lambda fields: {key: _from_json(item) for key, item in fields.items()})
    content, place = _plain(content), 0
    found: dict[str | None, np.ndarray] = {}
    while place < len(content):
        if not (match := _STATEMENT.match(content, place)) or (found and not match[1]):
            line = content.count("\n", 0, place) + 1
            raise ValueError(f"line {line}: {content[place:].strip()[:40]!r} is not a matrix in closed brackets")
        found[match[1]], place = _matrix(match[2] or f"[{match[3]}]"), match.end()
    return found.get(None, found)


def _from_json(item: Any) -> Any:
    if not isinstance(item, list | int | float):
        return item
    try:
        return _matrix(json.dumps(item if isinstance(item, list) else [item]))
    except ValueError as error:
        return f"list that is no matrix ({error})"


def _matrix(text: str) -> np.ndarray:
    nested = "[" in text[1:]
    if not nested:
        text = re.sub(r"\.\.\.[ \t]*\n", " ", text)  # MATLAB's continuation
    if "..." in text:
        raise ValueError("it was printed with '...' in place of most entries; save it with numpy.save or savetxt")
    # NumPy pads the real part of a complex number, while to MATLAB 1 +2i is two numbers.
    gap = r"[ \t]*" if nested or re.search(r"\d\.? +[-+][\d.]+j", text) else r"[ \t]+"
    text = re.sub(rf"(?<=[\d.])[ \t]*([-+]){gap}({_REAL}[ij])", r"\1\2", text, flags=re.I)
    if nested:
        pattern = r"[^\s,\[\]]+"
        spelled = re.sub(r"(?<=[\]\"])\s*(?=[\[\"])", ",", re.sub(r'""|"\s+"', '","', re.sub(pattern, _quoted, text)))
        try:
            cells = json.loads(re.sub(r",\s*\]", "]", spelled))
        except ValueError:
            raise ValueError("its brackets or commas do not match") from None
    else:
        rows = [row for line in re.split(r"[;\n]", text[1:-1]) if (row := line.replace(",", " ").split())]
        # A long vector is printed on several lines, which are no rows.
        wrapped = ";" not in text and len(rows) > 1 and (len(rows) != len(rows[0]) or len(rows[-1]) != len(rows[0]))
        long = max(map(len, text.split("\n"))) > 55 or all(
            line.rstrip().endswith(",") for line in text.split("\n")[:-1]
        )
        cells = [cell for row in rows for cell in row] if wrapped and long else rows
    try:
        words = np.array(cells, str)
    except ValueError:
        raise ValueError("its rows differ in length") from None
    values = np.array([_number(word) for word in words.ravel().tolist()]).reshape(words.shape)
    return values if values.imag.any() else values.real.copy()


def _quoted(match: re.Match[str]) -> str:
    return json.dumps(match[0].strip('"'))


def _number(word: str) -> complex:
    if not re.fullmatch(rf"\(?[-+]?{_REAL}(?:[ij]|[-+]{_REAL}[ij])?\)?", word, re.I):
        raise ValueError(f"{word[:40]!r} is not a number")
    return complex(re.sub(r"i(?=\)?$)", "j", word.lower().replace("d", "e")))
