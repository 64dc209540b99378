"""Open a file with the reader that its name and its first bytes call for."""

import gzip
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from . import binary, brackets, extras, harwell, lookalikes, market, octave, plain, text
from .limits import require_room

_FOREIGN = {
    (".xls", ".ods"): "this kind of workbook is not read; save it as .xlsx, or the sheet as CSV",
    (".pkl", ".pickle"): "pickles are never read, as they can run code; save the array as .npy",
}
_GZIP_MAGIC = b"\x1f\x8b"
_START_BYTES = 128  # the header of a MAT-file, which is the longest that is looked at
_CHUNK_BYTES = 2**25  # how much is expanded between two checks of its size
_NUMPY_EXPANSION = 2  # NumPy's files hold numbers as memory does, so this leaves room for one copy


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """What a file holds. Any error names the file; the libraries' readers raise many types for a damaged one."""
    try:
        if path.stat().st_size == 0 and path.is_file():
            raise ValueError("the file is empty")
        with warnings.catch_warnings(), _expanded(path) as expanded:
            warnings.simplefilter("ignore")
            yield _content(expanded)
    except OSError as error:
        cause = error.strerror
        if cause is None:  # a reader raised it, not the system
            cause = f"the file is damaged or cut short ({error})"
        raise ValueError(f"{path}: {cause}") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except MemoryError as error:
        raise MemoryError(f"{path}: memory ran out while it was read; a .npy file needs the least") from error
    except Exception as error:
        raise ValueError(f"{path}: the file is damaged, or not in the format that its name says ({error})") from error


def _start(path: Path) -> bytes:
    """The first bytes of a regular file. Those of a pipe could not be read again."""
    if not path.is_file():
        return b""
    with path.open("rb") as stream:
        return stream.read(_START_BYTES)


@contextmanager
def _expanded(path: Path) -> Iterator[Path]:
    """The file itself, or a temporary one with its content if it is gzipped."""
    if not _start(path).startswith(_GZIP_MAGIC):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        expanded = Path(folder) / re.sub(r"(?<=.)\.gz$", "", path.name, flags=re.IGNORECASE)
        expansion = _NUMPY_EXPANSION if expanded.suffix.lower() in (".npy", ".npz") else binary.EXPANSION
        with path.open("rb") as raw, gzip.open(raw) as source, expanded.open("wb") as target:
            while chunk := source.read(_CHUNK_BYTES):
                target.write(chunk)
                # The rate so far foretells the size, so that a bomb is refused at its start.
                foretold = target.tell() * path.stat().st_size // raw.tell()
                require_room("its expanded content", (foretold,), expansion)
        yield expanded


def _content(path: Path) -> Any:
    suffix = path.suffix.lower()
    start = _start(path)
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
    if start.startswith(b"MATLAB"):
        return binary.read_mat(path)
    if suffix == ".mat" and b"\0" in start and not text.is_wide(start):  # version 4 has no signature
        return binary.read_mat(path)

    is_market = suffix in (".mtx", ".mm")
    numbers = plain.read_plain(path) if path.is_file() and not is_market else None
    return _from_text(text.within_fence(text.decode(path)), is_market) if numbers is None else numbers


def _from_text(content: str, is_market: bool) -> Any:
    if octave.is_octave(content):
        return octave.parse(content)
    if market.has_banner(content):
        return market.parse(content)
    if harwell.is_harwell_boeing(content):
        return harwell.parse(content)
    if is_market:
        raise lookalikes.without_banner(content)
    content = text.without_block_comments(content)
    if brackets.has_brackets(content):
        return brackets.parse(content)
    lookalikes.refuse_export(content)
    return text.parse(content)
