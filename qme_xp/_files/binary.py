"""NumPy's and MATLAB's files. Declared sizes are checked before anything is loaded."""

import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse
from numpy.lib import format as npy

from .limits import require_room, require_room_for_sparse

_NOT_NUMERIC = ("cell", "char", "function", "object", "opaque", "struct", "unknown")


def read_npy(stream: IO[bytes]) -> np.ndarray:
    _check_npy(stream)
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def _check_npy(stream: IO[bytes]) -> None:
    if stream.read(len(npy.MAGIC_PREFIX)) != npy.MAGIC_PREFIX:
        raise ValueError("it is not in NumPy's .npy format")
    stream.seek(0)
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never read; save an array of numbers")
    require_room(f"its declared shape {shape}", shape, dtype.itemsize)


def read_npz(path: Path, names: list[str]) -> list[Any]:
    """Named arrays, or the one matrix of `scipy.sparse.save_npz`."""
    with zipfile.ZipFile(path) as archive:
        members = {member.removesuffix(".npy"): member for member in archive.namelist()}
        if len(names) > 1 or not {"format", "shape", "data"} <= members.keys():
            return [read_npy(archive.open(members[name])) for name in _choose(names, members)]
        for member in members.values():
            _check_npy(archive.open(member))
        require_room_for_sparse(tuple(read_npy(archive.open(members["shape"]))))
    return [_checked(scipy.sparse.load_npz(path))]


def read_mat(path: Path, names: list[str]) -> list[Any]:
    with path.open("rb") as stream:
        start = stream.read(128)
        if start.startswith((b"MATLAB 7.3", b"\x89HDF")):
            raise ValueError("MAT-files of version 7.3 (HDF5) are not read; save it again with save(..., '-v7')")
        if b"\0" not in start:
            raise ValueError("it is text, not a binary MAT-file; rename it to .txt, or save it with '-v7'")
        stream.seek(0)
        declared = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(stream)}
        chosen = _choose(names, declared)
        for name in chosen:
            shape, kind = declared[name]
            if kind in _NOT_NUMERIC:
                raise ValueError(f"variable {name} is a {kind} array, not a matrix of numbers")
            if len(shape) > 2:
                raise ValueError(
                    f"variable {name} has shape {shape}, whose batch axis is ambiguous; use .npy for stacks"
                )
            if kind in ("sparse", "logical"):  # a sparse logical array is declared as the latter
                require_room_for_sparse(shape)
            else:
                require_room(f"the declared shape {shape} of variable {name}", shape, 8)
        stream.seek(0)
        variables = scipy.io.loadmat(stream, variable_names=chosen, spmatrix=False)
    return [_checked(variables[name]) for name in chosen]


def _choose(names: list[str], present: Collection[str]) -> list[str]:
    """The wanted variables. Where one is wanted and the file has one, its name does not matter."""
    if len(names) == len(present) == 1:
        return list(present)
    if missing := [name for name in names if name not in present]:
        raise ValueError(f"it has no variable {' or '.join(missing)}; it holds {', '.join(present) or 'none'}")
    return names


def _checked(M: Any) -> Any:
    """SciPy trusts stored indices, and would read out of bounds with damaged ones."""
    if hasattr(M, "check_format"):
        M.check_format(full_check=True)
    return M
