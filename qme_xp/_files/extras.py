"""Workbooks and version 7.3 MAT-files, through the libraries of the extra `files`."""

import importlib
import re
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from . import text
from .binary import AMBIGUOUS, EXPANSION, checked
from .block import padded
from .labels import Table
from .limits import require_room, require_room_for_sparse
from .numerals import is_number
from .words import is_word

_CELL_BYTES = 64  # a short Python string, and the reference to it
_UNCALCULATED = "\0"  # in place of such a cell. No workbook can hold this character
_AWAITS_CALCULATION = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
_THREE_DECIMALS = re.compile(r"\.\d{3}(?!\d)")  # a fourth shows that the point separates no thousands
_LINE = re.compile(r"\bline(?=s? \d| is a header)")  # in a message, where a sheet has a row
_TITLE_OF_NOTES = re.compile(r"\W*(?:read[ _-]?me|notes|about|info|instructions)\W*", re.IGNORECASE)
_COPIES = 2  # a complex array is held both as stored and as joined


def _library(name: str, purpose: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ValueError(f"{purpose} need {name}; install it, or qme-xp's extra 'files'") from None


def _h5py() -> Any:
    return _library("h5py", "MAT-files of version 7.3")


def sheets(path: Path) -> dict[str, Any]:
    """A reader for each sheet that is not empty, and not a page of notes beside the others."""
    openpyxl = _library("openpyxl", "workbooks")
    with zipfile.ZipFile(path) as archive:
        expanded_bytes = sum(member.file_size for member in archive.infolist())
        workbook_xml = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
    require_room("its content", (expanded_bytes,), EXPANSION)
    awaits_calculation = _AWAITS_CALCULATION.search(workbook_xml) is not None
    found: dict[str, Any] = {}
    notes: dict[str, Any] = {}
    with path.open("rb") as stream, path.open("rb") as second_stream:
        values = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        formulas = openpyxl.load_workbook(second_stream, read_only=True)
        for sheet, with_formula in zip(values.worksheets, formulas.worksheets, strict=True):
            rows = _filled_rows(sheet, with_formula, awaits_calculation)
            if len(rows) > 0:
                kind = notes if _is_prose(sheet.title, rows) else found
                kind[sheet.title] = partial(_table, sheet.title, rows)
    return found if len(found) > 0 else notes


def _is_prose(title: str, rows: dict[int, list[str]]) -> bool:
    """Whether its title says so, or it is mostly words and neither a coefficient nor a damaged one."""
    if _TITLE_OF_NOTES.fullmatch(title) is not None:
        return True
    if any(sum(map(is_number, cells)) > 1 for cells in rows.values()):
        return False
    filled = [cell for cells in rows.values() for cell in cells if cell != ""]
    if 2 * sum(map(is_word, filled)) <= len(filled):
        return False
    try:
        _table(title, rows)
    except ValueError:
        return True
    return False


def _filled_rows(sheet: Any, with_formulas: Any, awaits_calculation: bool) -> dict[int, list[str]]:
    """The cells as text, by the number of their row.

    A program that does not calculate stores nothing for a formula, or else a zero and a request to calculate.
    """
    sheet.reset_dimensions()  # some programs declare them wrongly
    with_formulas.reset_dimensions()

    def spelled(cell: Any, with_formula: Any) -> str:
        is_empty = cell.value is None and cell.data_type not in ("s", "str")
        if with_formula.data_type == "f" and (is_empty or (awaits_calculation and cell.value == 0)):
            return _UNCALCULATED
        if isinstance(cell.value, float):
            return _THREE_DECIMALS.sub(r"\g<0>0", str(cell.value))
        return "" if cell.value is None else text.plain(str(cell.value)).strip()

    rows = {}
    for number, (row, formulas) in enumerate(zip(sheet.iter_rows(), with_formulas.iter_rows(), strict=True), start=1):
        cells = list(map(spelled, row, formulas))
        if any(cell != "" for cell in cells):
            rows[number] = cells
    return rows


def _table(title: str, rows: dict[int, list[str]]) -> Table:
    for number, cells in rows.items():
        if _UNCALCULATED in cells:
            raise ValueError(
                f"sheet {title}: row {number}, column {cells.index(_UNCALCULATED) + 1} has a formula that was never "
                "calculated; open the workbook in a spreadsheet program, recalculate it and save it"
            )
    width = max(map(len, rows.values()))
    require_room(f"sheet {title}", (len(rows), width), _CELL_BYTES)
    grid = {number: padded(cells, width) for number, cells in rows.items()}
    try:
        return text.table(grid, semicolons=False)
    except ValueError as error:
        raise ValueError(f"sheet {title}: {_LINE.sub('row', str(error))}") from None


def hdf5_variables(path: Path) -> dict[str, Any]:
    """A reader for each variable."""
    h5py = _h5py()

    def load(name: str) -> Any:
        with h5py.File(path, "r") as file:
            return _variable(_child(file, name))

    with h5py.File(path, "r") as file:
        if not any("MATLAB_class" in _child(file, name).attrs for name in file):
            raise ValueError("it is HDF5, but holds no MATLAB variables, so the order of its axes is unknown")
        return {name: partial(load, name) for name in file if not name.startswith("#")}  # #refs# holds cells' items


def _child(group: Any, name: str) -> Any:
    link = group.get(name, getlink=True)
    if not isinstance(link, _h5py().HardLink):
        raise ValueError(f"{name} is a link, which is not followed")
    return group[name]


def _variable(node: Any) -> Any:
    """A node of an HDF5 file, as a variable in the sense of `read`."""
    h5py = _h5py()
    kind = node.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if "MATLAB_sparse" in node.attrs:
        return _sparse(node)
    if isinstance(node, h5py.Group):
        return {key: _variable(_child(node, key)) for key in node}
    if node.attrs.get("MATLAB_empty", False):
        return "empty"
    is_object = kind != "logical" and "MATLAB_object_decode" in node.attrs
    if kind == "char" or is_object:
        return kind
    if h5py.check_ref_dtype(node.dtype) is not None:  # a cell
        return [_variable(node.file[reference]) for reference in _array(node).ravel("F")]
    if node.ndim > 2:
        return AMBIGUOUS
    return _array(node)


def _sparse(group: Any) -> Any:
    def part(name: str) -> np.ndarray:
        if name not in group:  # a matrix of zeros stores no entries
            return np.zeros(0)
        return _array(_child(group, name)).ravel()

    pointers = _array(_child(group, "jc")).ravel().astype(np.int64)
    shape = (int(group.attrs["MATLAB_sparse"]), len(pointers) - 1)
    require_room_for_sparse(shape)
    data = part("data")
    rows = part("ir").astype(np.int64)
    return checked(scipy.sparse.csc_array((data, rows, pointers), shape))


def _array(node: Any) -> np.ndarray:
    if node.external is not None or node.is_virtual:
        raise ValueError(f"{node.name} is stored in another file, which is not read")
    require_room(f"the declared shape {node.shape[::-1]} of {node.name}", node.shape, _COPIES * node.dtype.itemsize)
    data = np.asarray(node[()]).T  # MATLAB stores by columns
    if data.dtype.names is None:
        return data
    return data["real"] + 1j * data["imag"]
