"""Octave's text format: a record for each variable, of `# key: value` lines and then its numbers."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .binary import AMBIGUOUS, DOUBLE_BYTES
from .limits import require_room, require_room_for_sparse
from .numerals import plain_number, real_if_possible

_RECORD = re.compile(r"^[ \t]*[#%] name: (.*)\n[ \t]*[#%] type: (?:global )?(.*)$", re.MULTILINE)
_KEY = re.compile(r"^[ \t]*[#%] ?(\w+): *(.*)$", re.MULTILINE)
_COMMENT = re.compile(r"^[ \t]*[#%].*$", re.MULTILINE)
_PAIR = re.compile(r"\(([^,]*),([^,]*)\)")
_NUMERIC = re.compile(
    r"(float |u?int\d+ |bool |complex |sparse |diagonal |permutation |null_)*(scalar|matrix|bool)|(double_)?range"
)
_WITH_CAPTURES = ("function handle", "class")  # the records that follow are theirs, and no variables of the file

_SAMPLE_LENGTH = 2000  # characters in which the first record must begin; Octave writes one line above it
_RANGE_SLACK = 1e-10  # in steps, so that rounding does not drop the last element of 0:0.1:0.3


class _Record(NamedTuple):
    name: str
    kind: str
    body: str


def is_octave(content: str) -> bool:
    return _RECORD.search(content[:_SAMPLE_LENGTH]) is not None


def parse(content: str) -> dict[str, Any]:
    """The variables. A cell is a list, a struct a dict, and anything else that is no matrix the name of its type."""
    records = _records(content)
    variables = {}
    for record in records:
        if record.name in variables:
            raise ValueError(f"it holds two variables called {record.name}; save the one that is meant to a new file")
        variables[record.name] = _value(record, records)
    return variables


def _records(content: str) -> Iterator[_Record]:
    _preamble, *parts = _RECORD.split(content)
    for start in range(0, len(parts), 3):
        name, kind, body = parts[start : start + 3]
        yield _Record(name.strip(), kind.strip(), body)


def _value(record: _Record, following: Iterator[_Record]) -> Any:
    """The variable of a record. A cell or a struct takes its items from the records that follow."""
    keys = {key: value.strip() for key, value in _KEY.findall(record.body)}
    words = _COMMENT.sub("", record.body).split()
    try:
        shape: tuple[int, ...] = ()
        if "rows" in keys:
            shape = (int(keys["rows"]), int(keys["columns"]))
        if "ndims" in keys:
            ndim = int(keys["ndims"])
            shape = tuple(map(int, words[:ndim]))
            words = words[ndim:]

        if record.kind == "cell":
            return [_value(next(following), following) for _ in range(math.prod(shape))]
        if record.kind.endswith("struct"):
            fields = _fields(int(keys["length"]), following)
            if record.kind == "struct" and math.prod(shape) == 1:
                # An array of structs stores each field as a cell, here of one item.
                return {key: cell[0] for key, cell in fields.items()}
            return fields
        if record.kind in _WITH_CAPTURES:
            _fields(int(keys.get("length", 0)), following)
        if _NUMERIC.fullmatch(record.kind) is None:
            return record.kind
        return _matrix(record.kind, keys, shape, words)
    except (KeyError, StopIteration, IndexError):
        raise ValueError(f"variable {record.name} is cut short") from None
    except ValueError as error:
        raise ValueError(f"variable {record.name}: {error}") from None


def _fields(count: int, following: Iterator[_Record]) -> dict[str, Any]:
    fields = {}
    for _ in range(count):
        field = next(following)
        fields[field.name] = _value(field, following)
    return fields


def _number(word: str) -> complex:
    """A real number, or a complex one as (real,imaginary)."""
    pair = _PAIR.fullmatch(word)
    real, imaginary = (word, "0") if pair is None else pair.groups()
    return complex(_real(real), _real(imaginary))


def _real(word: str) -> float:
    value = plain_number("nan" if word == "NA" else word)
    if value.imag != 0:
        raise ValueError(f"{word!r} is not a real number")
    return value.real


def _matrix(kind: str, keys: dict[str, str], shape: tuple[int, ...], words: list[str]) -> Any:
    values = np.array([_number(word) for word in words])
    if "complex" not in kind:
        values = real_if_possible(values)

    def expect(count: int) -> None:
        if len(values) != count:
            raise ValueError(f"it declares {count} numbers, but {len(values)} follow")

    if "sparse" in kind:
        require_room_for_sparse(shape)
        expect(3 * int(keys["nnz"]))
        rows = values[0::3].real.astype(int) - 1
        columns = values[1::3].real.astype(int) - 1
        entries = values[2::3]
        return scipy.sparse.csr_array((entries, (rows, columns)), shape)
    if "diagonal" in kind:
        expect(min(shape))
        return scipy.sparse.diags_array(values, shape=shape, format="csr")
    if "permutation" in kind:
        n = int(keys["size"])
        expect(n)
        columns = values.astype(int) - 1
        M = scipy.sparse.csr_array((np.ones(n), (np.arange(n), columns)), (n, n))
        return M.T.tocsr() if keys["orient"] == "c" else M
    if "range" in kind:
        base, limit, step = values[:3]
        count = math.floor((limit - base) / step + _RANGE_SLACK) + 1
        require_room("its range", (count,), DOUBLE_BYTES)
        return base + step * np.arange(count)
    expect(math.prod(shape))
    if len(shape) > 2:
        return AMBIGUOUS
    return values.reshape(shape, order="F" if "ndims" in keys else "C")
