"""NumPy's and MATLAB's files. Declared sizes are checked before anything is loaded."""

import struct
import zipfile
import zlib
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse
from numpy.lib import format as npy

from .limits import require_room, require_room_for_sparse

AMBIGUOUS = "three-dimensional (its batch axis is ambiguous, so use .npy for stacks)"
_COMPRESSED = 15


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


def read_npz(path: Path) -> Any:
    """A reader for each named array, or the one matrix of `scipy.sparse.save_npz`."""

    def load(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive:
            return read_npy(archive.open(member))

    with zipfile.ZipFile(path) as archive:
        members = {member.removesuffix(".npy"): member for member in archive.namelist()}
        if not {"format", "shape", "data"} <= members.keys():
            return {name: partial(load, member) for name, member in members.items()}
        for member in members.values():
            _check_npy(archive.open(member))
    require_room_for_sparse(tuple(load(members["shape"])))
    return checked(scipy.sparse.load_npz(path))


def read_mat(path: Path) -> dict[str, Any]:
    """A reader for each variable of a MAT-file up to version 7."""

    def load(position: int, name: str, shape: tuple[int, ...], kind: str) -> Any:
        if kind in ("sparse", "logical"):  # a sparse logical array is declared as the latter
            require_room_for_sparse(shape)
        else:
            require_room(f"the declared shape {shape} of variable {name}", shape, 8)
        with path.open("rb") as stream:
            if kind in ("cell", "struct"):  # their shapes say nothing of what they hold
                require_room(f"variable {name}", (_stored_bytes(stream, position),), 8)
            return _unpacked(scipy.io.loadmat(stream, variable_names=[name], spmatrix=False)[name])

    with path.open("rb") as stream:
        return {entry[0]: partial(load, position, *entry) for position, entry in enumerate(scipy.io.whosmat(stream))}


def _stored_bytes(stream: IO[bytes], position: int) -> int:
    """The expanded size of a variable, from its tag."""
    order = "<II" if stream.read(128).endswith(b"IM") else ">II"
    for _ in range(position):
        stream.seek(struct.unpack(order, stream.read(8))[1], 1)
    kind, size = struct.unpack(order, stream.read(8))
    if kind == _COMPRESSED:
        size = struct.unpack(order, zlib.decompressobj().decompress(stream.read(4096), 8))[1]
    stream.seek(0)
    return size


def _unpacked(M: Any) -> Any:
    if M.dtype.names:
        return {key: _unpacked(M[key].item()) for key in M.dtype.names} if M.size == 1 else "multiple struct"
    if M.dtype.hasobject:
        return [_unpacked(item) for item in M.ravel("F")]
    return "char" if M.dtype.kind == "U" else AMBIGUOUS if M.ndim > 2 else checked(M)


def checked(M: Any) -> Any:
    """SciPy trusts stored indices, and would read out of bounds with damaged ones."""
    if hasattr(M, "check_format"):
        M.check_format(full_check=True)
    return M
