"""Why a model is not determinate, in the words of its field."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from qme_backends import HOST, Array

from .._batch import Cause, Piece, Stacks, Status, report
from .._linalg import epsilon
from .._roots import Quadratic
from ._determinacy import Count
from ._model import Verdict

_MEANINGS = {
    Verdict.INDETERMINATE: "there are too many stable roots, so the model has many stable solutions",
    Verdict.NO_STABLE_SOLUTION: "there are too few stable roots, so every solution explodes",
    Verdict.RANK_FAILURE: (
        "the rank condition fails, or so nearly that this precision cannot tell: the stable roots do not determine the "
        "variables"
    ),
    Verdict.UNDECIDED: (
        "this precision cannot decide, as rounding could move a root across the threshold. Move the threshold, or use "
        "double precision"
    ),
}
_SINGULAR = "the rank condition fails: the equations do not determine the variables, whatever the roots"
_SENSITIVE = (
    "the roots are as they should be, but P or Q is too sensitive for this precision, or a shock is not finite or "
    "too small for the device"
)
_NOT_FINITE = "the coefficients hold NaN or inf"

_GENERIC_POINT = np.exp(1j)
_INVOLVED = 0.5  # a row with less weight in a dependence than eps to this power has only rounding there
_LISTED = 12


class Evidence(NamedTuple):
    """What is kept of a `Decision`."""

    status: Array
    counted: Count
    is_singular: Array


def explain(stacks: Stacks, verdicts: np.ndarray, evidence: Evidence, threshold: float) -> str:
    be = stacks.be
    n = stacks.order
    stable, nearest = map(be.to_host, evidence.counted)
    status = be.to_host(evidence.status)
    is_singular = be.to_host(evidence.is_singular)

    def cause_of(verdict: Verdict, draw: tuple[int, ...]) -> Cause:
        if status[draw] == Status.NONFINITE_INPUT:
            flaws = stacks.flaws()
            return Cause(_NOT_FINITE if flaws.flushed is None else stacks.unreadable())
        if is_singular[draw]:
            matrices = stacks.operands(Piece.at(stacks.batch, draw)).dense()
            return Cause(_SINGULAR, _dependence(*(be.to_host(be.detach(M)).reshape(n, n) for M in matrices)))
        facts = [] if stable[draw] < 0 else [f"{stable[draw]} stable roots were found and {n} are needed"]
        if not np.isnan(nearest[draw]):
            facts.append(f"the root nearest to the threshold {threshold:.9g} has modulus {nearest[draw]:.9g}")
        is_sensitive = verdict == Verdict.UNDECIDED and stable[draw] == n
        return Cause(_SENSITIVE if is_sensitive else _MEANINGS[verdict], "; ".join(facts))

    return report(verdicts, Verdict, cause_of, "draws")


def _dependence(lead: np.ndarray, current: np.ndarray, lag: np.ndarray) -> str:
    """Which equations are redundant, for a model whose determinant is zero for every z."""
    is_used = (lead != 0) | (current != 0) | (lag != 0)
    empty_rows = ~is_used.any(axis=1)
    if empty_rows.any():
        return f"the equation is empty in {_named('row', empty_rows)}"
    empty_columns = ~is_used.any(axis=0)
    if empty_columns.any():
        return f"no equation has the variable of {_named('column', empty_columns)}"

    eps = epsilon(HOST, current)
    left, values, _ = scipy.linalg.svd(Quadratic(lead, current, lag).at(0).evaluate(_GENERIC_POINT))
    is_null = values <= max(len(values) * eps * values[0], values[-1])
    weights = np.linalg.norm(left[:, is_null], axis=1)
    return f"an equation is redundant: {_named('row', weights > eps**_INVOLVED)} are dependent"


def _named(noun: str, flags: np.ndarray) -> str:
    """Such as "rows 1, 4 and 5"."""
    *others, last = map(str, np.flatnonzero(flags))
    if len(others) == 0:
        return f"{noun} {last} [counted from 0]"
    listed = ", ".join(others[:_LISTED]) + (", ..." if len(others) > _LISTED else "")
    return f"{noun}s {listed} and {last} [counted from 0]"
