"""Pick a variable from a file, and bring it into the forms that `solve` takes.

A reader gives one matrix, or a dict of variables. A variable is a matrix, a list for a cell, a dict for a struct,
the name of some other type, or a function that loads any of these.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .formats import opened
from .labels import Table, squared

_ROLES = ("A", "B", "C")
_TRIPLES = (_ROLES, ("a", "b", "c"), ("M", "D", "K"), ("M", "C", "K"), ("m", "d", "k"), ("m", "c", "k"))
_STEP = re.compile(r"\{[^}]*\}|[^.{]+")  # {k}, or the name of a variable or a field
_CELL_INDEX = re.compile(r"\{\s*(?P<k>\d+)\s*\}")


def split_name(word: str) -> tuple[Path, str | None]:
    """FILE and NAME of `FILE:NAME`. A file whose own name has a colon comes first."""
    if ":" not in word or Path(word).exists():
        return Path(word), None
    colons = [i for i, character in enumerate(word) if character == ":"]
    for colon in reversed(colons):
        path = Path(word[:colon])
        if path.is_file():
            return path, word[colon + 1 :]
    return Path(word), None


def read_table(path: Path, role: str, name: str | None = None) -> tuple[Table, str | None]:
    """One coefficient, and the name of the variable taken. Without a `name`, that is the only one or the `role`."""
    with opened(path) as content:
        if name is None and isinstance(content, dict):
            name = _name_for(role, content)
        return _as_coefficient(_pick(content, name), name), name


def _name_for(role: str, variables: dict[str, Any]) -> str:
    if len(variables) == 1:
        return next(iter(variables))
    letters = {name.lower() for name in variables}
    if role == "C" and {"m", "k"} <= letters and "b" not in letters:
        raise ValueError("its C is a damping, beside M and K; choose with FILE:NAME, or give the file alone")
    if role not in variables and role.lower() in variables:
        return role.lower()
    return role


def read_tables(path: Path, name: str | None = None) -> tuple[list[Table], list[str]]:
    """A, B and C from one file, or from one struct or cell in it, and the names of the variables taken."""
    with opened(path) as whole:
        content = _pick(whole, name)
        if isinstance(content, list):
            return _from_cell(content, name)
        if not isinstance(content, dict):
            raise _no_problem("it holds one matrix")

        prefix = "" if name in (None, "") else f"{name}."
        if len(content) == 1 and "coeffs" not in content:  # the only variable may be a struct of them
            (only,) = content
            inner = _pick(content, only)
            prefix += f"{only}."
            if isinstance(inner, dict):
                content = inner
        return _from_variables(content, prefix)


def _from_variables(variables: dict[str, Any], prefix: str) -> tuple[list[Table], list[str]]:
    triples = [triple for triple in _TRIPLES if variables.keys() >= set(triple)]
    if len(triples) > 1 and _ROLES not in triples:
        listed = [", ".join(triple) for triple in triples]
        raise ValueError(f"it holds both {' and '.join(listed)}; choose with FILE:NAME")
    if len(triples) > 0:
        keys = triples[0]
        tables = [_as_coefficient(_pick(variables, key), key) for key in keys]
        return tables, [prefix + key for key in keys]
    if "coeffs" not in variables:
        raise _no_problem(f"it holds {_listed(variables)}")

    coeffs = _pick(variables, "coeffs")
    if isinstance(coeffs, list):
        return _from_cell(coeffs, f"{prefix}coeffs")
    if isinstance(coeffs, dict):
        raise _no_problem(f"it holds {_listed(coeffs)}")
    raise _no_problem("it holds one matrix")


def _from_cell(cell: list[Any], name: str | None) -> tuple[list[Table], list[str]]:
    if len(cell) != 3:
        raise ValueError(f"{name} has {len(cell)} coefficients, and a quadratic has three")
    names = [f"{name}{{{k}}}" for k in (3, 2, 1)]  # the constant term comes first
    tables = [_as_coefficient(item, key) for item, key in zip(reversed(cell), names, strict=True)]
    return tables, names


def _no_problem(found: str) -> ValueError:
    return ValueError(f"a file alone must hold A, B, C, or M, D, K, or M, C, K, or coeffs, but {found}; give all three")


def _listed(variables: dict[str, Any]) -> str:
    names = ", ".join(variables)
    return "none" if names == "" else names


def _pick(content: Any, name: str | None) -> Any:
    """The variable, sheet, `struct.field` or `cell{k}` that `name` stands for."""
    if name is None:
        return content
    steps = _STEP.findall(name)
    if len(steps) == 0 or (isinstance(content, dict) and name in content):  # a sheet's name may have a dot in it
        steps = [name]
    for step in steps:
        content = _step_into(content, step, name)
    return content


def _step_into(content: Any, step: str, name: str) -> Any:
    if isinstance(content, dict):
        if step not in content:
            raise ValueError(f"it has no variable {name}; it holds {_listed(content)}. FILE:NAME picks one")
        variable = content[step]
        return variable() if callable(variable) else variable
    if not isinstance(content, list):
        raise ValueError(f"it has no {name}, as {step} is asked of a single matrix")
    index = _CELL_INDEX.fullmatch(step)
    if index is None or not 1 <= int(index["k"]) <= len(content):
        raise ValueError(f"it has no {name}, as {step} is asked of a cell of {len(content)}, counted from 1")
    return content[int(index["k"]) - 1]


def _as_coefficient(item: Any, name: str | None) -> Table:
    """MATLAB and text have no scalars or vectors, so 1 × 1 is a scalar, and one row or column a diagonal."""
    advice = "not a matrix of numbers; pick a part, as in FILE:"
    if isinstance(item, list):
        raise ValueError(f"variable {name} is a cell array, {advice}{name}{{1}}")
    if isinstance(item, dict):
        first_field = next(iter(item), "")
        raise ValueError(f"variable {name} is a struct array, {advice}{name}.{first_field}")

    table = item if isinstance(item, Table) else Table(item)
    M = table.values
    if not hasattr(M, "dtype"):
        raise ValueError(f"variable {name} is a {M} array, not a matrix of numbers")
    if M.dtype.kind not in "biufc":
        raise ValueError(f"it holds data of type {M.dtype}, not numbers")
    if M.ndim == 2 and 1 in M.shape:
        return _as_diagonal(table)
    if M.ndim > 1 and M.shape[-1] != M.shape[-2]:
        raise ValueError(f"it holds an array of shape {M.shape}, which is neither square nor a single row or column")
    return squared(table)


def _as_diagonal(table: Table) -> Table:
    """A single row or column, with the labels of its long side."""
    M = table.values
    height, width = M.shape
    values = np.squeeze(M.toarray() if scipy.sparse.issparse(M) else M)
    if height > 1:
        return Table(values, rows=table.rows, skipped=table.skipped)
    if width > 1:
        return Table(values, rows=table.columns, skipped=table.skipped)
    return Table(values, skipped=table.skipped)
