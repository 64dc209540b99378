"""Put labelled rows and columns in one order, within a matrix and across the coefficients."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

Labels = tuple[str, ...] | None

# How many labels a message lists, so that it stays on a line or two.
_CONFLICTS_SHOWN = 6
_UNKNOWNS_SHOWN = 8


class Table(NamedTuple):
    """A coefficient, and the labels that its file gave to each side."""

    values: Any
    rows: Labels = None
    columns: Labels = None
    skipped: tuple[str, ...] = ()  # what the file held besides, in words


def _permutation(labels: Labels, wanted: Labels, what: str) -> list[int] | None:
    """Where each wanted label stands. None if the two say nothing about each other, so that positions count."""
    if labels is None or wanted is None:
        return None
    if len(labels) != len(wanted) or set(labels).isdisjoint(wanted):
        return None
    if labels == wanted:
        return list(range(len(labels)))
    unshared = sorted(set(labels) ^ set(wanted))
    if len(unshared) == 0 and len(set(labels)) == len(labels):
        places = {label: place for place, label in enumerate(labels)}
        return [places[label] for label in wanted]
    if _are_positions(labels) and _are_positions(wanted):
        return None  # one counts from 0 and the other from 1
    if len(unshared) == 0:
        raise ValueError(f"the labels of {what} conflict: a label comes twice")
    shown = ", ".join(map(repr, unshared[:_CONFLICTS_SHOWN]))
    raise ValueError(
        f"the labels of {what} conflict: {shown} stand in only one of them. If they are a title, begin it with '# '"
    )


def _are_positions(labels: tuple[str, ...]) -> bool:
    start = 1 if labels[0] == "1" else 0
    return all(label == str(position) for position, label in enumerate(labels, start))


def _are_names(labels: Labels) -> bool:
    """Whether there are labels, and they do more than count."""
    return labels is not None and len(labels) > 0 and not _are_positions(labels)


def squared(table: Table) -> Table:
    """The columns in the order of the rows, where both carry the same labels."""
    order = _permutation(table.columns, table.rows, "its rows and its columns")
    if order is None:
        return table
    return table._replace(values=table.values[:, order], columns=table.rows)


class Aligned(NamedTuple):
    matrices: list[Any]
    notes: list[str]  # on what was moved
    unknowns: Labels  # their names, unless they are only counted


def aligned(tables: dict[str, Table]) -> Aligned:
    """The matrices in the order of the first that has labels."""
    matrices = [table for table in tables.values() if np.ndim(table.values) == 2]
    candidates = [*matrices, *tables.values()]  # a matrix's labels come before a diagonal's
    rows = _first_labels(table.rows for table in candidates)
    columns = _first_labels(table.columns for table in candidates)
    if _permutation(columns, rows, "the coefficients' rows and columns") is not None:
        columns = rows

    result = []
    moved = []
    unlabelled = []
    for name, table in tables.items():
        what = f"{name} and the other coefficients"
        orders = _orders(table, rows, columns, what)
        known = [order for order in orders if order is not None]
        values = table.values
        if any(order != sorted(order) for order in known):
            if len(known) < len(orders):
                raise ValueError(f"the labels of {what} are in different orders, and {name} has them on one side only")
            values = values[np.ix_(*known)]
            moved.append(name)
        elif np.ndim(values) > 0 and len(known) == 0:
            unlabelled.append(name)
        result.append(values)

    if len(moved) > 0 and len(unlabelled) > 0:
        raise ValueError(
            f"the labels of {moved[0]} are in another order than the others', so the order of {unlabelled[0]}, "
            "which does not share them, is ambiguous; give it the same labels"
        )
    notes = []
    if len(moved) > 0:
        notes.append(f"aligned {' and '.join(moved)} by label")
    strangers = [name for name in unlabelled if _are_names(tables[name].rows) or _are_names(tables[name].columns)]
    if len(strangers) > 0:
        notes.append(f"the labels of {' and '.join(strangers)} match no others, so positions count")
    if columns is not None and columns == rows:
        more = ", ..." if len(columns) > _UNKNOWNS_SHOWN else ""
        notes.append(f"the unknowns are in the order {', '.join(columns[:_UNKNOWNS_SHOWN])}{more}")
    unknowns = rows if columns is None or _are_positions(columns) else columns
    return Aligned(result, notes, unknowns if _are_names(unknowns) else None)


def _first_labels(candidates: Iterable[Labels]) -> Labels:
    for labels in candidates:
        if labels is not None and len(labels) > 0:
            return labels
    return None


def _orders(table: Table, rows: Labels, columns: Labels, what: str) -> list[list[int] | None]:
    """The `_permutation` of each side of a matrix, or the one of a diagonal."""
    row_order = _permutation(table.rows, rows, what)
    column_order = _permutation(table.columns, columns, what)
    if np.ndim(table.values) != 1:
        return [row_order, column_order]
    labels = _first_labels([table.rows, table.columns])
    order = _permutation(labels, rows, what)
    if order is None:
        order = _permutation(labels, columns, what)
    return [order]
