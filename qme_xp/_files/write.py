"""Write a result, so that its file is either complete or untouched."""

import os
import shutil
import uuid
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from .binary import DOUBLE_BYTES
from .labels import Labels
from .limits import require_room

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " ", ".dat": " "}
_SPARSE = (".npz", ".mat", ".mtx")  # the formats that can hold a sparse matrix
_STACKS = (".npy", ".npz")  # and those that can hold a batch

_FORMULA_MARKS = ("=", "+", "-", "@")


def check_target(path: Path, suffixes: Collection[str], inputs: Iterable[Path] = ()) -> None:
    """Find out before a long solve that its result could not be written."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{path}: the name must end in one of {', '.join(suffixes)}")
    if path.exists() and not path.is_file():
        raise ValueError(f"{path}: it is not a regular file")
    if path.exists() and any(path.samefile(source) for source in inputs):
        raise ValueError(f"{path}: it is also an input, which would be lost; choose another name")
    folder = path.resolve().parent
    if not folder.is_dir():
        raise ValueError(f"{path}: its directory does not exist")
    if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise ValueError(f"{path}: there is no permission to write it")


def check_matrix_target(path: Path, shape: tuple[int, ...], inputs: Iterable[Path]) -> None:
    """`check_target`, and whether the format can hold a solvent of this shape."""
    check_target(path, (".npy", *_SPARSE, *_DELIMITERS), inputs)
    if len(shape) > 2 and path.suffix.lower() not in _STACKS:
        raise ValueError(f"{path}: a batch of solvents can be written to .npy or .npz only")
    if path.suffix.lower() not in _SPARSE:
        try:
            require_room(f"a dense X of shape {shape}", shape, DOUBLE_BYTES)
        except ValueError as error:
            raise ValueError(f"{path}: {error}; a sparse X can be written to {', '.join(_SPARSE)}") from None


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A stream whose content takes the place of `path` once the block has ended without an error."""
    target = path.resolve()
    draft = target.with_name(f".qme-xp-{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except (OSError, scipy.io.matlab.MatWriteError) as error:
        raise ValueError(f"{path}: it could not be written ({error})") from error
    finally:
        draft.unlink(missing_ok=True)


def write_matrix(path: Path, X: Any, labels: Labels = None) -> None:
    """In the format that the name calls for, with every digit. Where variables have names, it is called X.

    Text gets the `labels` of the unknowns, above and beside the numbers.
    """
    suffix = path.suffix.lower()
    if scipy.sparse.issparse(X) and suffix not in _SPARSE:
        X = X.toarray()
    with replacing(path) as stream:
        if suffix == ".npy":
            np.save(stream, X)
        elif suffix == ".npz" and scipy.sparse.issparse(X):
            scipy.sparse.save_npz(stream, X, compressed=False)
        elif suffix == ".npz":
            np.savez(stream, X=X)
        elif suffix == ".mat":
            scipy.io.savemat(stream, {"X": X})
        elif suffix == ".mtx":
            scipy.io.mmwrite(stream, X, symmetry="general")
        else:
            _write_text(stream, X, _DELIMITERS[suffix], labels)


def _write_text(stream: IO[bytes], X: np.ndarray, delimiter: str, labels: Labels) -> None:
    names = [] if labels is None else [_as_text(label) + delimiter for label in labels]
    if labels is not None:
        stream.write(f'""{delimiter}{"".join(names).removesuffix(delimiter)}\n'.encode())
    for i, row in enumerate(X):
        numbers = delimiter.join(repr(entry).strip("()") for entry in row.tolist())  # the shortest that reads back
        stream.write(f"{'' if labels is None else names[i]}{numbers}\n".encode())


def _as_text(label: str) -> str:
    """Quoted. An apostrophe in front keeps a spreadsheet from taking it for a formula."""
    guarded = f"'{label}" if label.startswith(_FORMULA_MARKS) else label
    return '"' + guarded.replace('"', '""') + '"'
