"""The public `solve`: check the arguments, decide the model, and report a failure."""

import math
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

from .._batch import FALLBACKS, Call, Chunk, FallbackName, arguments, as_numbers, backend_for, public
from .._solve import assumption, with_known_structure
from .._solvent import SOLVE_MATRICES, Assumption, Options, equilibrate_thoroughly
from ._decide import Coefficients, Decision, decide
from ._impact import finished_model
from ._messages import cause_of
from ._model import Model, Verdict
from ._shock import read_shock
from ._zeros import with_exact_zeros

_MATRICES = SOLVE_MATRICES + 4  # with the model in the units of the solve, and the powers that count its stable roots


@public
def solve(
    lead: Any,
    current: Any,
    lag: Any,
    shock: Any = None,
    *,
    threshold: float = 1 + 1e-6,
    throw: bool = True,
    assume: Assumption = "auto",
    fallback: FallbackName = "device",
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
    fallback : {"device", "host"}
        Where traced code takes a draw that the first attempt did not show to be determinate, as in `qme_xp.solve`. With
        ``"host"`` every verdict is the eager one.

    Returns
    -------
    Model

    Raises
    ------
    qme_xp.SolveError
        If `throw` is set and a model is not determinate in an eager call. The message gives the count of stable roots,
        and the root nearest to the threshold.

    Examples
    --------
    >>> model = solve(0.5, -1, 0.375, shock=[1])
    >>> model.P.round(12), model.Q.round(12)
    (array([[0.5]]), array([1.33333333]))
    """
    throw = arguments.flag("throw", throw)
    if isinstance(threshold, bool) or not isinstance(threshold, Real) or not 0 < float(threshold) < math.inf:
        raise ValueError(f"threshold must be a positive Python number; got {threshold!r}")
    threshold = float(threshold)
    fallback = arguments.choice("fallback", fallback, FALLBACKS)
    options = Options(assume=assumption(assume), fallback=fallback, scale=equilibrate_thoroughly)

    blocks = {name: as_numbers(name, value) for name, value in {"lead": lead, "current": current, "lag": lag}.items()}
    shocks = {} if shock is None else {"shock": as_numbers("shock", shock)}
    call = Call.of("dsge.solve", blocks, backend_for(blocks, shocks))
    be = call.be
    options = with_known_structure(call, options)
    given_shock = None if shock is None else read_shock(call, shocks["shock"])
    matrices: float = _MATRICES
    results = 1.0
    if given_shock is not None:
        call = call._replace(is_eager=given_shock.call.is_eager)
        matrices += given_shock.working_matrices
        results += given_shock.result_matrices

    def solve_chunk(chunk: Chunk) -> tuple[Model, Decision]:
        given = Coefficients(*call.matrices(chunk))
        columns = None if given_shock is None else given_shock.columns(chunk)
        P, units, decision = decide(be, options, threshold, given)
        model = finished_model(be, given, columns, P, units, decision)
        if given_shock is None:
            return model, decision
        wanted = decision.may_have_unit_root & model.success if call.is_eager else None
        if wanted is not None and bool(be.xp.any(wanted)):
            model = with_exact_zeros(be, model, given, columns, units, wanted)
        return replace(model, Q=given_shock.with_own_axes_last(given_shock.shaped(model.Q))), decision

    model, decision = call.run(solve_chunk, matrices=matrices, results=results)
    if given_shock is not None:
        with be.scope():
            model = replace(model, Q=given_shock.with_own_axes_first(model.Q))

    # The verdict has no derivative, so it can be read even while one is being taken.
    if not be.can_read(model.verdict) or not be.to_host(model.verdict).any():
        return model
    # In a batch, a draw that is not finite fails alone.
    if call.batch == ():
        call.require_readable()
    if given_shock is not None and given_shock.call.batch == ():
        given_shock.call.require_readable()
    if throw:
        cause = partial(cause_of, call, threshold, decision)
        call._replace(is_eager=True).raise_failures(model.verdict, model, cause, names=Verdict, noun="draws")
    return model
