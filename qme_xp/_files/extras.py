"""Workbooks and version 7.3 MAT-files, through the libraries of the extra `files`."""

import importlib
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from . import text
from .binary import AMBIGUOUS, checked
from .labels import Table
from .limits import require_room, require_room_for_sparse


def _library(name: str, purpose: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ValueError(f"{purpose} need {name}; install it, or qme-xp's extra 'files'") from None


def sheets(path: Path) -> dict[str, Any]:
    """A reader for each sheet that is not empty."""
    openpyxl = _library("openpyxl", "workbooks")
    with zipfile.ZipFile(path) as archive:
        require_room("its content", (sum(member.file_size for member in archive.infolist()),), 8)
    found = {}
    with path.open("rb") as stream:
        for sheet in openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # some programs declare them wrongly
            rows = {
                number: ["" if cell is None else text.plain(str(cell)).strip() for cell in row]
                for number, row in enumerate(sheet.iter_rows(values_only=True), 1)
                if any(cell is not None for cell in row)
            }
            if rows:
                found[sheet.title] = partial(_table, sheet.title, rows)
    return found


def _table(title: str, rows: dict[int, list[str]]) -> Table:
    width = max(map(len, rows.values()))
    require_room(f"sheet {title}", (len(rows), width), 64)
    try:
        return text.table({number: cells + [""] * (width - len(cells)) for number, cells in rows.items()}, False)
    except ValueError as error:
        raise ValueError(f"sheet {title}: {str(error).replace('line', 'row')}") from None


def hdf5_variables(path: Path) -> dict[str, Any]:
    """A reader for each variable."""
    h5py = _library("h5py", "MAT-files of version 7.3")

    def load(name: str) -> Any:
        with h5py.File(path, "r") as file:
            return value(file, name)

    def child(group: Any, name: Any) -> Any:
        if isinstance(name, str) and not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise ValueError(f"{name} is a link, which is not followed")
        return group[name]

    def array(node: Any) -> np.ndarray:
        if node.external or node.is_virtual:
            raise ValueError(f"{node.name} is stored in another file, which is not read")
        require_room(f"the declared shape {node.shape[::-1]} of {node.name}", node.shape, 2 * node.dtype.itemsize)
        data = np.asarray(node[()]).T  # MATLAB stores by columns
        return data["real"] + 1j * data["imag"] if data.dtype.names else data

    def value(group: Any, name: Any) -> Any:
        node = child(group, name)
        kind = node.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if "MATLAB_sparse" in node.attrs:
            pointers = array(child(node, "jc")).ravel().astype(np.int64)
            require_room_for_sparse(shape := (int(node.attrs["MATLAB_sparse"]), len(pointers) - 1))
            data, rows = (array(child(node, key)).ravel() if key in node else np.zeros(0) for key in ("data", "ir"))
            return checked(scipy.sparse.csc_array((data, rows.astype(np.int64), pointers), shape))
        if isinstance(node, h5py.Group):
            return {key: value(node, key) for key in node}
        if (
            node.attrs.get("MATLAB_empty")
            or kind == "char"
            or (kind != "logical" and "MATLAB_object_decode" in node.attrs)
        ):
            return "empty" if node.attrs.get("MATLAB_empty") else kind
        if h5py.check_ref_dtype(node.dtype):
            return [value(node.file, reference) for reference in array(node).ravel("F")]
        return array(node) if node.ndim <= 2 else AMBIGUOUS

    with h5py.File(path, "r") as file:
        if not any("MATLAB_class" in child(file, name).attrs for name in file):
            raise ValueError("it is HDF5, but holds no MATLAB variables, so the order of its axes is unknown")
        return {name: partial(load, name) for name in file if not name.startswith("#")}
