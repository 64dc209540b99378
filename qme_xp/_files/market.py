"""Matrix Market text, through SciPy's reader."""

import io
import re
from typing import Any

import scipy.io

from .limits import require_room, require_room_for_sparse

_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf(?:inity)?|nan)"


def has_banner(content: str) -> bool:
    return content[:100].lstrip().lower().startswith("%%matrixmarket")


def parse(content: str) -> Any:
    if not has_banner(content):
        raise ValueError("line 1 is not a Matrix Market banner (%%MatrixMarket matrix ...)")
    banner = content.lstrip().partition("\n")[0].lower().replace("%%matrixmarket", "%%MatrixMarket")
    lines = {
        number: re.sub("[dD]", "e", line) if "d" in line or "D" in line else line  # Fortran's exponents
        for number, raw in enumerate(content.split("\n"), 1)
        if (line := raw.strip()) and not line.startswith("%")
    }
    data = "\n".join([banner, *lines.values(), ""]).encode().replace(b"\n+", b"\n").replace(b" +", b" ")
    rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(data))
    if field == "pattern":
        raise ValueError("it is a pattern matrix, which has no values")
    require_room(
        f"its declared size of {entries} entries", (entries if layout == "coordinate" else rows * columns,), 32
    )
    require_room_for_sparse((rows, columns))

    # SciPy's reader drops what it cannot parse at the end of a line, so that 1,5 would become 1.
    value = r"[-+]?\d+" if field.endswith("integer") else _NUMBER
    fields = [r"\d+"] * (2 if layout == "coordinate" else 0) + [value] * (2 if field == "complex" else 1)
    entry = re.compile(r"[ \t]+".join(fields), re.IGNORECASE)
    body = list(lines.items())[1:]
    for number, line in body:
        if not entry.fullmatch(line):
            raise ValueError(f"line {number}: {line[:60]!r} is not an entry of a {field} matrix in {layout} layout")
    if layout == "array" and symmetry != "general":
        entries = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    if len(body) != entries:
        raise ValueError(f"line {next(iter(lines))} declares {entries} entries, but {len(body)} follow")
    try:
        return scipy.io.mmread(io.BytesIO(data), spmatrix=False)
    except ValueError as error:
        # SciPy counts the lines that it was given.
        numbers = [1, 1, *lines]
        raise ValueError(re.sub(r"^Line (\d+)", lambda m: f"line {numbers[int(m[1])]}", str(error))) from error
