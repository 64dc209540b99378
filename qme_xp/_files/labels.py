"""Put labelled rows and columns in one order, within a matrix and across the coefficients."""

from typing import Any, NamedTuple

import numpy as np

Labels = tuple[str, ...] | None


class Table(NamedTuple):
    values: Any
    rows: Labels = None
    columns: Labels = None


def _permutation(labels: Labels, wanted: Labels, what: str) -> list[int] | None:
    """Where each wanted label stands. None if the two say nothing about each other, so that positions count."""
    if not labels or not wanted or len(labels) != len(wanted) or set(labels).isdisjoint(wanted):
        return None
    if labels == wanted or (set(labels) == set(wanted) and len(set(labels)) == len(labels)):
        return list(range(len(labels))) if labels == wanted else [labels.index(label) for label in wanted]
    if all(list(names) == [str(int(names[0] == "1") + i) for i in range(len(names))] for names in (labels, wanted)):
        return None  # one counts from 0 and the other from 1
    odd = sorted(set(labels) ^ set(wanted))
    cause = f"{', '.join(map(repr, odd[:6]))} stand in only one of them" if odd else "a label comes twice"
    raise ValueError(f"the labels of {what} conflict: {cause}")


def squared(table: Table) -> Table:
    """The columns in the order of the rows, where both carry the same labels."""
    order = _permutation(table.columns, table.rows, "its rows and its columns")
    return table if order is None else Table(table.values[:, order], table.rows, table.rows)


def aligned(tables: dict[str, Table]) -> tuple[list[Any], list[str]]:
    """The matrices in the order of the first that has labels, and a note on what was moved."""
    matrices = {name: table for name, table in tables.items() if np.ndim(table.values) == 2}
    rows, columns = (
        next((t[axis] for t in (*matrices.values(), *tables.values()) if t[axis]), None) for axis in (1, 2)
    )
    if _permutation(columns, rows, "the coefficients' rows and columns") is not None:
        columns = rows
    result, moved, unlabelled = [], [], []
    for name, (values, *labels) in tables.items():
        what = f"{name} and the other coefficients"
        orders = [_permutation(own, wanted, what) for own, wanted in zip(labels, (rows, columns), strict=True)]
        if np.ndim(values) == 1:
            own = labels[0] or labels[1]
            orders = [_permutation(own, rows, what) or _permutation(own, columns, what)]
        if any(order is not None and order != sorted(order) for order in orders):
            if any(order is None for order in orders):
                raise ValueError(f"the labels of {what} are in different orders, and {name} has them on one side only")
            values = values[np.ix_(*orders)]  # type: ignore[arg-type]
            moved.append(name)
        elif np.ndim(values) and all(order is None for order in orders):
            unlabelled.append(name)
        result.append(values)
    if moved and unlabelled:
        raise ValueError(
            f"the labels of {moved[0]} are in another order than the others', so the order of {unlabelled[0]}, "
            "which does not share them, is ambiguous; give it the same labels"
        )
    notes = [f"aligned {' and '.join(moved)} by label"] if moved else []
    if columns and columns == rows:
        notes.append(f"the unknowns are in the order {', '.join(columns[:8])}{', ...' if len(columns) > 8 else ''}")
    return result, notes
