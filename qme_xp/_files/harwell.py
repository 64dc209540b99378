"""Harwell-Boeing text, through SciPy's reader."""

import io
import re
from typing import Any

import scipy.io
import scipy.sparse

from .binary import checked
from .limits import require_room, require_room_for_sparse

_HEADER = re.compile(
    r"[^\n]*\n[ \d]+\n(?P<kind>[rcpi][suhzr][ae]) +(?P<rows>\d+) +(?P<columns>\d+) +(?P<entries>\d+)[ \d]*\n"
    r"(?P<formats> *\(.*\n)",
    re.IGNORECASE,
)
# A scale factor such as 1P changes nothing in a number that has an exponent.
_REAL_FORMAT = re.compile(r"\((?:\dP,? *(?=\d*[ED]))?(?P<count>\d*)[DEFG](?P<size>\d+\.\d+)\)", re.IGNORECASE)
_MIRROR_SIGNS = {"s": 1, "z": -1}  # a symmetric or skew-symmetric matrix is stored by its lower triangle
_ENTRY_BYTES = 48  # an index and a value, and their copies while the triangle is mirrored


def is_harwell_boeing(content: str) -> bool:
    return _HEADER.match(content) is not None


def parse(content: str) -> Any:
    header = _HEADER.match(content)
    assert header is not None
    field, symmetry, storage = tuple(header["kind"].lower())
    advice = "convert it to Matrix Market or .mat"
    if field not in "ri" or storage != "a":
        raise ValueError(
            f"it is Harwell-Boeing of type {header['kind']}, but only real assembled ones are read; {advice}"
        )
    require_room_for_sparse((int(header["rows"]), int(header["columns"])))
    require_room(f"its declared size of {header['entries']} entries", (int(header["entries"]),), _ENTRY_BYTES)

    # SciPy takes unsymmetric matrices only, and no real format but E.
    kind = f"{field}ua".upper()
    numbers = content[header.end() :].replace("D", "E").replace("d", "e")
    formats = _REAL_FORMAT.sub(r"(\g<count>E\g<size>)", header["formats"])
    sizes = content[header.end("kind") : header.start("formats")]
    text = content[: header.start("kind")] + kind + sizes + formats + numbers
    try:
        M = checked(scipy.io.hb_read(io.StringIO(text), spmatrix=False))
    except (ValueError, SyntaxError) as error:
        raise ValueError(f"it is Harwell-Boeing, but SciPy cannot read it ({error}); {advice}") from None
    if M.nnz != int(header["entries"]):
        raise ValueError(f"it declares {header['entries']} entries, but {M.nnz} follow")
    if symmetry not in _MIRROR_SIGNS:
        return M
    if scipy.sparse.triu(M, 1).nnz > 0:
        raise ValueError(
            "it is declared symmetric, but has entries above the diagonal; for a whole matrix, declare RUA"
        )
    return M + _MIRROR_SIGNS[symmetry] * scipy.sparse.tril(M, -1).T
