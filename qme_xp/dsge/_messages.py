"""Why a model is not determinate, in the words of its field."""

import numpy as np
import scipy.linalg

from qme_backends import HOST, map_arrays

from .._batch import Call, Cause, Chunk, Status
from .._linalg import epsilon
from .._roots import Quadratic
from ._decide import Decision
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


def cause_of(call: Call, threshold: float, decision: Decision, verdict: Verdict, draw: tuple[int, ...]) -> Cause:
    be = call.be
    n = call.order
    status, (stable, nearest), is_singular, _ = map_arrays(lambda values: be.to_host(values)[draw], decision)
    if status == Status.NONFINITE_INPUT:
        flaws = call.flaws()
        return Cause(_NOT_FINITE if flaws.flushed is None else str(flaws))
    if is_singular:
        matrices = call.matrices(Chunk.at(call.batch, draw))
        return Cause(_SINGULAR, _dependence(*(be.to_host(be.detach(M)).reshape(n, n) for M in matrices)))

    facts = [] if stable < 0 else [f"{stable} stable roots were found and {n} are needed"]
    if not np.isnan(nearest):
        facts.append(f"the root nearest to the threshold {threshold:.9g} has modulus {nearest:.9g}")
    is_sensitive = verdict == Verdict.UNDECIDED and stable == n
    return Cause(_SENSITIVE if is_sensitive else _MEANINGS[verdict], "; ".join(facts))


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
