"""Choose the reader for a file, and bring what it finds into the forms that `solve` takes."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from . import binary, market, text

_CONTAINERS = {".mat": binary.read_mat, ".npz": binary.read_npz}
_FOREIGN = {
    (".xls", ".xlsx", ".xlsm", ".ods"): "workbooks are not read; save the sheet as CSV",
    (".pkl", ".pickle"): "pickles are never read, as they can run code; save the array as .npy",
}


def read_coefficient(path: Path, name: str) -> Any:
    """The matrix in a file. In one that holds several variables, it is the one called `name`."""
    with _blaming(path):
        suffix = path.suffix.lower()
        if suffix in _CONTAINERS:
            return _as_coefficient(*_CONTAINERS[suffix](path, [name]))
        if suffix == ".npy":
            with path.open("rb") as stream:
                return _as_coefficient(binary.read_npy(stream))
        for suffixes, advice in _FOREIGN.items():
            if suffix in suffixes:
                raise ValueError(advice)
        content = text.decode(path)
        is_market = suffix in (".mtx", ".mm") or market.has_banner(content)
        return _as_coefficient(market.parse(content) if is_market else text.parse(content))


def read_problem(path: Path) -> list[Any]:
    """The variables A, B and C of one file."""
    with _blaming(path):
        if path.suffix.lower() not in _CONTAINERS:
            raise ValueError("only a .mat or .npz file can hold A, B and C together; otherwise give all three")
        return [_as_coefficient(M) for M in _CONTAINERS[path.suffix.lower()](path, list("ABC"))]


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Name the file in any error. The libraries' readers raise many types for a damaged one."""
    try:
        if not path.stat().st_size and path.is_file():
            raise ValueError("the file is empty")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror or f'the file is damaged or cut short ({error})'}") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except Exception as error:
        raise ValueError(f"{path}: the file is damaged, or not in the format that its name says ({error})") from error


def _as_coefficient(M: Any) -> Any:
    """MATLAB and text have no scalars or vectors, so 1 × 1 is a scalar, and one row or column a diagonal."""
    if M.dtype.kind not in "biufc":
        raise ValueError(f"it holds data of type {M.dtype}, not numbers")
    if M.ndim == 2 and 1 in M.shape:
        return np.squeeze(M.toarray() if scipy.sparse.issparse(M) else M)
    if M.ndim > 1 and M.shape[-1] != M.shape[-2]:
        raise ValueError(f"it holds an array of shape {M.shape}, which is neither square nor a single row or column")
    return M
