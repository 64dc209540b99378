"""The public `solve`: check the arguments, decide the model, and report a failure."""

import math
from numbers import Real
from typing import Any

import numpy as np

from qme_backends import Array, Backend

from .._api import arguments
from .._api.inputs import as_numbers, backend_for, common_dtype, convert, prepare, require_finite
from .._api.structure import assumption, with_known_structure
from .._engine import Options
from .._equation.results import SolveError
from .._equation.structure import Assumption
from .._linalg.dtypes import is_complex, is_single
from ._decide import Coefficients, Question, decide
from ._impact import results
from ._messages import explain
from ._model import Model


def solve(
    lead: Any,
    current: Any,
    lag: Any,
    shock: Any = None,
    *,
    threshold: float = 1 + 1e-6,
    throw: bool = True,
    assume: Assumption = "auto",
) -> Model:
    """Solve ``lead E[y'] + current y + lag y₋ + shock e = 0``.

    It runs under `jit`, `vmap` and `grad`. There a draw that is not determinate may be called ``UNDECIDED``. A loss
    that uses such a draw has a NaN gradient, and one that masks its P and Q is left alone.

    Parameters
    ----------
    lead, current, lag : scalar, (n,) or (..., n, n)
        As the coefficients of `qme_xp.solve`.
    shock : (n,) or (..., n, k), optional
        A vector is one shock, and gives a Q of shape (..., n).
    threshold : float
        Roots up to this modulus are stable, so that by default unit roots are.
    throw : bool
        Whether a model that is not determinate raises `qme_xp.SolveError`, whose ``solution`` is the `Model`.
    assume : Structure, optional
        What ``qme_xp.structure_of(lead, current, lag)`` found for typical parameters. Traced code is then far quicker,
        and calls a draw that has other nonzero entries ``UNDECIDED``.

    Examples
    --------
    >>> model = solve(0.5, -1, 0.375, shock=[1])
    >>> model.P.round(12), model.Q.round(12)
    (array([[0.5]]), array([1.33333333]))
    """
    throw = arguments.flag("throw", throw)
    if isinstance(threshold, bool) or not isinstance(threshold, Real) or not 0 < float(threshold) < math.inf:
        raise ValueError(f"threshold must be a positive Python number; got {threshold!r}")
    options = Options(assume=assumption(assume), expects_wild_units=True)
    blocks = {name: as_numbers(name, value) for name, value in {"lead": lead, "current": current, "lag": lag}.items()}
    shocks = {} if shock is None else {"shock": as_numbers("shock", shock)}
    operands = prepare(blocks, backend_for(blocks, shocks))
    be = operands.be
    with be.scope(), be.threads_for(operands.matrices[0].shape[-2]):
        given = Coefficients(*map(operands.stacked, range(len(blocks))))
        question = Question(with_known_structure(be, options, blocks, given.current), float(threshold))
        columns = None if shock is None else _as_columns(be, shocks["shock"], given.current)
        decision = decide(be, question, given)
        model = results(be, given, columns, decision, is_vector=np.ndim(shocks.get("shock")) == 1)
        if not be.can_read(model.verdict):
            return model
        verdicts = be.to_host(model.verdict)
        if not verdicts.any():
            return model

        # In a batch, a draw that is not finite fails alone.
        require_finite(be, dict(zip(blocks, given, strict=True)) if operands.batch == () else {})
        require_finite(be, {"shock": columns} if columns is not None and columns.ndim == 2 else {})
        if throw:
            raise SolveError(explain(be, verdicts, given, decision, question.threshold), model)
    return model


def _as_columns(be: Backend, shock: Any, current: Array) -> Array:
    """In the model's precision. It is complex if either is."""
    n = current.shape[-1]
    if is_complex(be, current) or common_dtype(be, {"shock": shock}).startswith("complex"):
        dtype = "complex64" if is_single(be, current) else "complex128"
    else:
        dtype = "float32" if is_single(be, current) else "float64"
    columns = convert(be, shock, dtype)
    shape = tuple(columns.shape)
    if columns.ndim == 0:
        return columns * be.eye(n, columns.dtype)
    if columns.ndim == 1:
        columns = columns[:, None]
    if columns.shape[-2] != n:
        raise ValueError(f"shock must have a row for each of the {n} equations; got shape {shape}")
    return columns
