"""A spreadsheet's row and column of totals keep a table square, so they would pass for one more unknown."""

import re
from decimal import Decimal
from itertools import product

import numpy as np

from .labels import Labels, Table

_TOTAL = re.compile(r"\W*(?:(?:grand|row|col|column)[ _])?(?:totals?|sums?|mean|average)\W*", re.IGNORECASE)
_AGREEMENT = 1e-5  # of a total with its terms, which may have been summed in single precision
_COARSEST = 0.05  # and the most that is put down to their rounding. A matrix of small integers may be nearly as close
_LEAST_ORDER = 3  # a matrix of two equal rows and columns is no table with totals
_SIDES = {-1: "last", 0: "first"}


def is_total(label: str) -> bool:
    """Whether a label names a summary of the other entries."""
    return _TOTAL.fullmatch(label) is not None


def without_totals(table: Table) -> Table:
    """They are skipped where labels name them. Otherwise they may be data, and the table is refused."""
    M = table.values
    n = len(M)
    if M.shape != (n, n) or n < _LEAST_ORDER:
        return table
    for row, column in product(_SIDES, repeat=2):
        names = _is_named(table.rows, row) + _is_named(table.columns, column)
        if not (names == 2 or (_sums_the_others(M, row) and _sums_the_others(M.T, column))):
            continue
        where = f"{_SIDES[row]} row and " + ("column" if row == column else f"{_SIDES[column]} column")
        if names == 0:
            raise ValueError(
                f"its {where} are the sums of the others, so they may be totals. Delete them or label "
                "them Total; if they are data, put the matrix in brackets or save it as .npy"
            )
        return Table(
            values=np.delete(np.delete(M, row, axis=0), column, axis=1),
            rows=_without(table.rows, row % n),
            columns=_without(table.columns, column % n),
            skipped=(*table.skipped, f"the {where}, of totals"),
        )
    return table


def _is_named(labels: Labels, place: int) -> bool:
    return labels is not None and is_total(labels[place])


def _sums_the_others(M: np.ndarray, row: int) -> bool:
    """To the digits that were written. A row of zeros does not count."""
    with np.errstate(all="ignore"):
        misses = np.abs(M.sum(axis=0) - 2 * M[row])
        sizes = np.abs(M).sum(axis=0)
        if not (np.any(np.abs(M[row]) > _AGREEMENT * sizes) and np.all(misses <= _COARSEST * sizes)):
            return False
    doubtful = np.flatnonzero(misses > _AGREEMENT * sizes)
    return all(misses[j] <= sum(map(_rounding, [*M[:, j].real, *M[:, j].imag])) for j in doubtful)


def _rounding(value: float) -> float:
    """Half a unit of its last digit that is not zero."""
    return 0.0 if value == 0 else 10.0 ** int(Decimal(str(value)).normalize().as_tuple().exponent) / 2


def _without(labels: Labels, place: int) -> Labels:
    return None if labels is None else labels[:place] + labels[place + 1 :]
