"""Choose the reader for a file, pick a variable, and bring it into the forms that `solve` takes.

A reader gives one matrix, or a dict of variables. A variable is a matrix, a list for a cell, a dict for a struct,
the name of some other type, or a function that loads any of these.
"""

import gzip
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from . import binary, brackets, extras, market, octave, text
from .labels import Table, aligned, squared
from .limits import require_room

_FOREIGN = {
    (".xls", ".ods"): "this kind of workbook is not read; save it as .xlsx, or the sheet as CSV",
    (".pkl", ".pickle"): "pickles are never read, as they can run code; save the array as .npy",
}
_TRIPLES = (("A", "B", "C"), ("a", "b", "c"), ("M", "D", "K"), ("M", "C", "K"), ("m", "d", "k"), ("m", "c", "k"))
_CHUNK = 2**25


def split_name(word: str) -> tuple[Path, str | None]:
    """FILE and NAME of `FILE:NAME`. A file whose own name has a colon comes first."""
    colons = [match.start() for match in re.finditer(":", word)]
    if colons and not Path(word).exists():
        place = next((i for i in reversed(colons) if Path(word[:i]).is_file()), None)
        if place is not None:
            return Path(word[:place]), word[place + 1 :]
    return Path(word), None


def read_table(path: Path, role: str, name: str | None = None) -> tuple[Table, str | None]:
    """One coefficient, and the name of the variable taken. Without a `name`, that is the only one or the `role`."""
    with _opened(path) as content:
        if name is None and isinstance(content, dict):
            fits = list(content) if len(content) == 1 else [key for key in (role, role.lower()) if key in content]
            if (
                role == "C"
                and len(content) > 1
                and {"m", "k"} <= (keys := {key.lower() for key in content})
                and "b" not in keys
            ):
                raise ValueError("its C is a damping, beside M and K; choose with FILE:NAME, or give the file alone")
            name = fits[0] if fits else role
        return _as_coefficient(_pick(content, name), name), name


def read_coefficient(path: Path, role: str) -> Any:
    return read_table(path, role)[0].values


def read_tables(path: Path, name: str | None = None) -> tuple[list[Table], list[str]]:
    """A, B and C from one file, or from one struct or cell in it, and the names of the variables taken."""
    with _opened(path) as content:
        content, prefix = _pick(content, name), f"{name}." if name else ""
        if isinstance(content, dict) and len(content) == 1 and "coeffs" not in content:
            prefix += f"{next(iter(content))}."
            content = inner if isinstance(inner := _pick(content, next(iter(content))), dict) else content
        triples = [names for names in _TRIPLES if isinstance(content, dict) and set(names) <= content.keys()]
        if len(triples) > 1 and triples[0] != _TRIPLES[0]:
            raise ValueError(
                f"it holds both {' and '.join(', '.join(names) for names in triples)}; choose with FILE:NAME"
            )
        if triples:
            names = [prefix + key for key in triples[0]]
            return [_as_coefficient(_pick(content, key), key) for key in triples[0]], names
        if isinstance(content, dict) and "coeffs" in content:
            content, name = _pick(content, "coeffs"), prefix + "coeffs"
        if isinstance(content, list):
            if len(content) != 3:
                raise ValueError(f"{name} has {len(content)} coefficients, and a quadratic has three")
            names = [f"{name}{{{k}}}" for k in (3, 2, 1)]  # the constant term comes first
            return [_as_coefficient(M, key) for M, key in zip(content[::-1], names, strict=True)], names
        found = f"it holds {', '.join(content) or 'none'}" if isinstance(content, dict) else "it holds one matrix"
        raise ValueError(
            f"a file alone must hold A, B, C, or M, D, K, or M, C, K, or coeffs, but {found}; give all three"
        )


def read_problem(path: Path) -> list[Any]:
    return aligned(dict(zip("ABC", read_tables(path)[0], strict=True)))[0]


def _pick(content: Any, name: str | None) -> Any:
    """The variable, sheet, `struct.field` or `cell{k}` that `name` stands for."""
    if name is None:
        return content
    steps = [name] if isinstance(content, dict) and name in content else re.findall(r"\{[^}]*\}|[^.{]+", name)
    for step in steps or [name]:
        if isinstance(content, list) and re.fullmatch(r"\{\s*\d+\s*\}", step) and 0 < int(step[1:-1]) <= len(content):
            content = content[int(step[1:-1]) - 1]
        elif isinstance(content, dict) and step in content:
            content = content[step]() if callable(content[step]) else content[step]
        elif isinstance(content, dict):
            raise ValueError(f"it has no variable {name}; it holds {', '.join(content) or 'none'}. FILE:NAME picks one")
        else:
            found = f"a cell of {len(content)}, counted from 1" if isinstance(content, list) else "a single matrix"
            raise ValueError(f"it has no {name}, as {step} is asked of {found}")
    return content


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """What a file holds. Any error names the file; the libraries' readers raise many types for a damaged one."""
    try:
        if not path.stat().st_size and path.is_file():
            raise ValueError("the file is empty")
        with warnings.catch_warnings(), _expanded(path) as plain:
            warnings.simplefilter("ignore")
            yield _content(plain)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror or f'the file is damaged or cut short ({error})'}") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except Exception as error:
        raise ValueError(f"{path}: the file is damaged, or not in the format that its name says ({error})") from error


def _start(path: Path) -> bytes:
    """The first bytes of a regular file. Those of a pipe could not be read again."""
    if not path.is_file():
        return b""
    with path.open("rb") as stream:
        return stream.read(128)


@contextmanager
def _expanded(path: Path) -> Iterator[Path]:
    """The file itself, or a temporary one with its content if it is gzipped."""
    if not _start(path).startswith(b"\x1f\x8b"):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / re.sub(r"(?<=.)\.gz$", "", path.name, flags=re.I)
        cost = 2 if plain.suffix.lower() in (".npy", ".npz") else 8
        with path.open("rb") as raw, gzip.open(raw) as source, plain.open("wb") as target:
            while chunk := source.read(_CHUNK):
                target.write(chunk)
                # The rate so far foretells the size, so that a bomb is refused at its start.
                require_room("its expanded content", (target.tell() * path.stat().st_size // raw.tell(),), cost)
        yield plain


def _content(path: Path) -> Any:
    suffix, start = path.suffix.lower(), _start(path)
    for suffixes, advice in _FOREIGN.items():
        if suffix in suffixes:
            raise ValueError(advice)
    if suffix == ".npy":
        with path.open("rb") as stream:
            return binary.read_npy(stream)
    if suffix == ".npz":
        return binary.read_npz(path)
    if suffix in (".xlsx", ".xlsm"):
        return extras.sheets(path)
    if start.startswith((b"MATLAB 7.3", b"\x89HDF")):
        return extras.hdf5_variables(path)
    if start.startswith(b"Octave-1-"):
        raise ValueError("Octave's own binary format is not read; save it with -text or -v7")
    if start.startswith(b"MATLAB") or (suffix == ".mat" and b"\0" in start and not text.is_wide(start)):
        return binary.read_mat(path)
    content = text.decode(path)
    if octave.is_octave(content):
        return octave.parse(content)
    if suffix in (".mtx", ".mm") or market.has_banner(content):
        return market.parse(content)
    return brackets.parse(content) if brackets.has_brackets(content) else text.parse(content)


def _as_coefficient(item: Any, name: str | None) -> Table:
    """MATLAB and text have no scalars or vectors, so 1 × 1 is a scalar, and one row or column a diagonal."""
    if isinstance(item, list | dict):
        kind, example = (
            ("cell", f"{name}{{1}}") if isinstance(item, list) else ("struct", f"{name}.{next(iter(item), '')}")
        )
        raise ValueError(
            f"variable {name} is a {kind} array, not a matrix of numbers; pick a part, as in FILE:{example}"
        )
    M, rows, columns = item if isinstance(item, Table) else Table(item)
    if not hasattr(M, "dtype"):
        raise ValueError(f"variable {name} is a {M} array, not a matrix of numbers")
    if M.dtype.kind not in "biufc":
        raise ValueError(f"it holds data of type {M.dtype}, not numbers")
    if M.ndim == 2 and 1 in M.shape:
        labels = rows if M.shape[0] > 1 else columns
        return Table(np.squeeze(M.toarray() if scipy.sparse.issparse(M) else M), labels if max(M.shape) > 1 else None)
    if M.ndim > 1 and M.shape[-1] != M.shape[-2]:
        raise ValueError(f"it holds an array of shape {M.shape}, which is neither square nor a single row or column")
    return squared(Table(M, rows, columns))
