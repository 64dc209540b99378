"""Octave's text format: a record for each variable, of `# key: value` lines and then its numbers."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from .binary import AMBIGUOUS
from .limits import require_room, require_room_for_sparse

_RECORD = re.compile(r"^[ \t]*[#%] name: (.*)\n[ \t]*[#%] type: (?:global )?(.*)$", re.MULTILINE)
_KEY = re.compile(r"^[ \t]*[#%] ?(\w+): *(.*)$", re.MULTILINE)
_NUMERIC = re.compile(
    r"(float |u?int\d+ |bool |complex |sparse |diagonal |permutation |null_)*(scalar|matrix|bool)|(double_)?range"
)

_Record = tuple[str, str, str]


def is_octave(content: str) -> bool:
    return bool(_RECORD.search(content[:2000]))


def parse(content: str) -> dict[str, Any]:
    """The variables. A cell is a list, a struct a dict, and anything else that is no matrix the name of its type."""
    parts = _RECORD.split(content)[1:]
    records = iter(zip(map(str.strip, parts[::3]), map(str.strip, parts[1::3]), parts[2::3], strict=True))
    return {record[0]: _value(record, records) for record in records}


def _value(record: _Record, records: Iterator[_Record]) -> Any:
    name, kind, body = record
    keys = {key: value.strip() for key, value in _KEY.findall(body)}
    words = re.sub(r"^[ \t]*[#%].*$", "", body, flags=re.MULTILINE).split()
    try:
        shape: tuple[int, ...] = (int(keys["rows"]), int(keys["columns"])) if "rows" in keys else ()
        if "ndims" in keys:
            shape, words = tuple(map(int, words[: int(keys["ndims"])])), words[int(keys["ndims"]) :]
        if kind == "cell":
            return [_value(next(records), records) for _ in range(math.prod(shape))]
        if kind.endswith("struct"):
            fields = {(field := next(records))[0]: _value(field, records) for _ in range(int(keys["length"]))}
            return (
                fields if kind != "struct" or math.prod(shape) != 1 else {key: cell[0] for key, cell in fields.items()}
            )
        return _matrix(kind, keys, shape, words) if _NUMERIC.fullmatch(kind) else kind
    except (KeyError, StopIteration, IndexError):
        raise ValueError(f"variable {name} is cut short") from None
    except ValueError as error:
        raise ValueError(f"variable {name}: {error}") from None


def _number(word: str) -> complex:
    real, _, imaginary = re.sub(r"\bNA\b", "nan", word).strip("()").partition(",")
    if imaginary and not word.startswith("("):
        raise ValueError(f"{word!r} is not a number")
    return complex(float(real), float(imaginary)) if imaginary else float(real)


def _matrix(kind: str, keys: dict[str, str], shape: tuple[int, ...], words: list[str]) -> Any:
    values = np.array([_number(word) for word in words])

    def expect(count: int) -> None:
        if len(values) != count:
            raise ValueError(f"it declares {count} numbers, but {len(values)} follow")

    if "sparse" in kind:
        require_room_for_sparse(shape)
        expect(3 * int(keys["nnz"]))
        places = tuple(values[i::3].real.astype(int) - 1 for i in (0, 1))
        return scipy.sparse.csr_array((values[2::3], places), shape)
    if "diagonal" in kind:
        expect(min(shape))
        return scipy.sparse.diags_array(values, shape=shape, format="csr")
    if "permutation" in kind:
        expect(n := int(keys["size"]))
        M = scipy.sparse.csr_array((np.ones(n), (np.arange(n), values.astype(int) - 1)), (n, n))
        return M.T.tocsr() if keys["orient"] == "c" else M
    if "range" in kind:
        base, limit, step = values[:3]
        count = math.floor((limit - base) / step + 1e-10) + 1
        require_room("its range", (count,), 8)
        return base + step * np.arange(count)
    expect(math.prod(shape))
    if len(shape) > 2:
        return AMBIGUOUS
    return values.reshape(shape, order="F" if "ndims" in keys else "C")
