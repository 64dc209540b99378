"""A spreadsheet's row and column of totals keep a table square, so they would pass for one more unknown."""

import numpy as np

from .labels import Labels, Table

_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")
_AGREEMENT = 1e-5  # of a total with its terms, which may have been written with six digits
_LEAST_ORDER = 3  # a matrix of two equal rows and columns is no table with totals


def is_total(label: str) -> bool:
    """Whether a label names a summary of the other entries."""
    return label.lower().rstrip(":") in _TOTALS


def without_totals(table: Table) -> Table:
    """They are skipped where labels name them. Otherwise they may be data, and the table is refused."""
    M = table.values
    n = len(M)
    if M.shape != (n, n) or n < _LEAST_ORDER:
        return table
    for place, side in ((n - 1, "last"), (0, "first")):
        is_named = _is_named(table.rows, place) and _is_named(table.columns, place)
        if not (is_named or (_sums_the_others(M, place) and _sums_the_others(M.T, place))):
            continue
        if not is_named:
            raise ValueError(
                f"its {side} row and column are the sums of the others, so they may be totals. Delete them or label "
                "them Total; if they are data, put the matrix in brackets or save it as .npy"
            )
        return Table(
            values=np.delete(np.delete(M, place, axis=0), place, axis=1),
            rows=_without(table.rows, place),
            columns=_without(table.columns, place),
            skipped=(*table.skipped, f"the {side} row and column, of totals"),
        )
    return table


def _is_named(labels: Labels, place: int) -> bool:
    return labels is not None and is_total(labels[place])


def _sums_the_others(M: np.ndarray, row: int) -> bool:
    """A row of zeros does not count."""
    with np.errstate(all="ignore"):
        sums = M.sum(axis=0) - M[row]
        sizes = np.abs(M).sum(axis=0)
        return bool(np.any(np.abs(M[row]) > _AGREEMENT * sizes) and np.all(np.abs(sums - M[row]) <= _AGREEMENT * sizes))


def _without(labels: Labels, place: int) -> Labels:
    return None if labels is None else labels[:place] + labels[place + 1 :]
