"""NumPy's and MATLAB's files. Declared sizes are checked before anything is loaded."""

import io
import struct
import zipfile
import zlib
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse
from numpy.lib import format as npy

from .limits import require_room, require_room_for_sparse

AMBIGUOUS = "three-dimensional (its batch axis is ambiguous, so use .npy for stacks)"
DOUBLE_BYTES = 8
EXPANSION = 8  # bytes of memory for a stored byte, which may be a whole number that becomes a double

_SPARSE_MEMBERS = {"format", "shape", "data"}  # what `scipy.sparse.save_npz` writes for every format

# A MAT-file is a header, and then a tag and a body for each variable.
_HEADER_BYTES = 128
_TAG_BYTES = 8
_COMPRESSED = 15  # the type of a body that holds another tag and body, deflated
_DEFLATED_TAG_BYTES = 4096  # more than enough of such a body to expand the tag inside it


class _Tag(NamedTuple):
    kind: int
    size: int


def read_npy(stream: IO[bytes]) -> np.ndarray:
    _check_npy(stream)
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def _check_npy(stream: IO[bytes]) -> None:
    if stream.read(len(npy.MAGIC_PREFIX)) != npy.MAGIC_PREFIX:
        raise ValueError("it is not in NumPy's .npy format")
    stream.seek(0)
    version = npy.read_magic(stream)
    read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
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
        if not _SPARSE_MEMBERS.issubset(members):
            return {name: partial(load, member) for name, member in members.items()}
        for member in members.values():
            _check_npy(archive.open(member))
    shape = tuple(load(members["shape"]))
    require_room_for_sparse(shape)
    return checked(scipy.sparse.load_npz(path))


def read_mat(path: Path) -> dict[str, Any]:
    """A reader for each variable of a MAT-file up to version 7. Each stands apart, so that none spoils another."""
    require_room("its content", (path.stat().st_size,), 1)
    with path.open("rb") as stream:
        major_version, _ = scipy.io.matlab.matfile_version(stream)
        if major_version == 0:  # version 4 has nothing but matrices and text
            whole = io.BytesIO(stream.read())
            return {declared[0]: partial(_load, whole, *declared) for declared in scipy.io.whosmat(whole)}
        parts = scipy.io.matlab.varmats_from_mat(stream)
    # MATLAB's own objects, such as strings, have no name here, and nor has the workspace that holds their content.
    named = [(name, part) for name, part in parts if name not in ("", "None")]
    return {name: partial(_load_part, part) for name, part in named}


def _load_part(part: IO[bytes]) -> Any:
    (declared,) = scipy.io.whosmat(part)
    return _load(part, *declared)


def _load(stream: IO[bytes], name: str, shape: tuple[int, ...], kind: str) -> Any:
    if kind in ("sparse", "logical"):  # a sparse logical array is declared as the latter
        require_room_for_sparse(shape)
    else:
        require_room(f"the declared shape {shape} of variable {name}", shape, DOUBLE_BYTES)
    if kind in ("cell", "struct"):  # their shapes say nothing of what they hold
        require_room(f"variable {name}", (_stored_bytes(stream),), EXPANSION)
    return _unpacked(scipy.io.loadmat(stream, variable_names=[name], spmatrix=False)[name])


def _stored_bytes(stream: IO[bytes]) -> int:
    """The expanded size of the first variable, from its tag."""
    stream.seek(0)
    layout = "<II" if stream.read(_HEADER_BYTES).endswith(b"IM") else ">II"
    tag = _Tag(*struct.unpack(layout, stream.read(_TAG_BYTES)))
    if tag.kind == _COMPRESSED:
        deflated = stream.read(_DEFLATED_TAG_BYTES)
        tag = _Tag(*struct.unpack(layout, zlib.decompressobj().decompress(deflated, max_length=_TAG_BYTES)))
    return tag.size


def _unpacked(M: Any) -> Any:
    """What `loadmat` gave, as a variable in the sense of `read`."""
    if M is None:
        return "empty"
    if isinstance(M, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabFunction):
        return "MATLAB object"
    if M.dtype.names is not None:
        if M.size != 1:
            return "multiple struct"
        return {key: _unpacked(M[key].item()) for key in M.dtype.names}
    if M.dtype.hasobject:
        return [_unpacked(item) for item in M.ravel("F")]
    if M.dtype.kind == "U":
        return "char"
    if M.ndim > 2:
        return AMBIGUOUS
    return checked(M)


def checked(M: Any) -> Any:
    """SciPy trusts stored indices, and would read out of bounds with damaged ones."""
    if hasattr(M, "check_format"):
        M.check_format(full_check=True)
    return M
