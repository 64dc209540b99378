"""The public `solve`: check the arguments, decide the model, and report a failure."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from qme_backends import Array

from .._batch import Footprint, Piece, SolveError, Stacks, arguments, as_numbers, backend_for, checked
from .._solve import assumption, with_known_structure
from .._solvent import Assumption, Options, working_set
from ._decide import Coefficients, Question, decide
from ._impact import results
from ._messages import Evidence, explain
from ._model import Model
from ._shock import Shock, read_shock

_OWN_MATRICES = 4  # the model in the units of the solve, and the powers that count its stable roots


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
    stacks = checked(blocks, backend_for(blocks, shocks))
    be = stacks.be
    given_shock = None if shock is None else read_shock(stacks, shocks["shock"])
    if given_shock is not None:
        stacks = stacks._replace(is_eager=given_shock.stacks.is_eager)

    def solve_piece(piece: Piece) -> tuple[tuple[Array | None, ...], Evidence]:
        given = _coefficients(stacks, piece)
        question = Question(with_known_structure(be, options, blocks, given.current), float(threshold))
        columns = None if given_shock is None else given_shock.columns(piece)
        decision = decide(be, question, given)
        model = results(be, given, columns, decision, is_vector=np.ndim(shocks.get("shock")) == 1)
        if given_shock is not None:
            model = replace(model, Q=given_shock.with_own_axes_last(model.Q))
        arrays, _ = model._flatten()
        return arrays, Evidence(decision.status, decision.counted, decision.is_singular)

    with be.scope(), be.threads_for(stacks.order):
        arrays, evidence = stacks.in_pieces("dsge.solve", _footprint(stacks.order, options, given_shock), solve_piece)
        model = Model(*arrays)
        if given_shock is not None:
            model = replace(model, Q=given_shock.with_own_axes_first(model.Q))
        if not be.can_read(model.verdict):
            return model
        verdicts = be.to_host(model.verdict)
        if not verdicts.any():
            return model

        # In a batch, a draw that is not finite fails alone.
        if stacks.batch == ():
            stacks.require_readable()
        if given_shock is not None and given_shock.stacks.batch == ():
            given_shock.stacks.require_readable()
        if throw:
            raise SolveError(explain(stacks, verdicts, evidence, float(threshold)), model)
    return model


def _coefficients(stacks: Stacks, piece: Piece) -> Coefficients:
    return Coefficients(*map(stacks.operands(piece).stacked, range(len(Coefficients._fields))))


def _footprint(n: int, options: Options, shock: Shock | None) -> Footprint:
    footprint = working_set(options, n).plus(_OWN_MATRICES)
    if shock is None:
        return footprint
    of_impact = footprint.resting + shock.working_matrices
    return footprint._replace(
        usual=max(footprint.usual, of_impact),
        worst=max(footprint.worst, of_impact),
        results=footprint.results + shock.result_matrices,
    )
