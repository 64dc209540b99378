"""One solve from end to end: survey the equation, take the band or the dense ladder, and attach the derivative."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from qme_backends import Array, Backend

from .._batch import Solution, Status, memory, nan_like, succeeded, underflows
from .._linalg import each, first_that_holds, has, is_single
from .._solvent import (
    Equation,
    Options,
    Solvents,
    Structure,
    Units,
    progress,
    sensitivity,
    solve_dense,
    survey,
    tangents,
)
from .band_route import by_band, suits_band


class Answer(NamedTuple):
    solution: Solution
    moduli: Array  # of the n-th and the next root, along the last axis; NaN unless a Schur form has found them
    may_have_failed: bool  # False if it is known, without a further wait for the device, that no member did
    error: Array  # the verifier's bound on the relative error of X, in the caller's units and in the solve's own
    units: Units | None  # the solve's own, or None if they are the caller's
    structure: Structure


_XAndY = tuple[Array, Array | None]


class _Start(NamedTuple):
    """The inputs that have no derivative, in the caller's units."""

    guess: Array | None
    slack: Array | None


class _Extras(NamedTuple):
    """The results that have no derivative."""

    solution: Solution  # without X and Y
    moduli: Array
    error: Array
    units: Units | None


@dataclass
class _Notes:
    """What a solve finds that is no array, and so cannot leave a traced function as its result."""

    structure: Structure
    may_have_failed: bool = True


def solve_equation(
    be: Backend,
    options: Options,
    A: Array,
    B: Array,
    C: Array,
    *,
    guess: Array | None = None,
    slack: Array | None = None,
) -> Answer:
    """The minimal solvent, verified and differentiable. No failure raises.

    The arrays have one dtype and one batch shape, and A and C may be columns. `slack` is as in `Problem`. Call it
    within `be.scope()`.
    """
    be.register(Solution)
    start = _Start(guess, slack)
    is_eager = be.can_read(A, B, C, guess)
    if options.precision == "mixed" and is_single(be, B):
        options = options._replace(precision="standard")  # single precision is all that was given
    if options.control.callback is not None:
        if not is_eager:
            raise ValueError("callback needs an eager solve, but this one is traced; use history=True instead")
        be = be.stepwise()
    if is_eager:
        options = options._replace(throw=False)  # the caller raises, and its error keeps the last iterates

    blind = _blind_structure(options, B.shape[-1])
    notes = _Notes(blind)

    def solvents(coefficients: Sequence[Array], start: _Start) -> tuple[_XAndY, _Extras]:
        # Under JAX's grad the values can be read here, though they could not be outside.
        if be.can_read(*coefficients, *start):
            return _solve(be, options, coefficients, start, notes)
        return be.run(_solve_traced, (options, blind), coefficients, start)

    rule = partial(_tangents, be, options, notes)
    with memory.naming_shortage(be, tuple(B.shape)), be.threads_for(B.shape[-1]):
        (X, Y), extras = be.with_derivative(solvents, rule, (A, B, C), start)
    solution = extras.solution._replace(X=X, Y=Y)
    if is_eager and solution.history is not None:
        solution = solution._replace(history=solution.history[..., : int(be.xp.max(solution.iterations))])
    may_have_failed = not is_eager or notes.may_have_failed
    return Answer(solution, extras.moduli, may_have_failed, extras.error, extras.units, notes.structure)


def _blind_structure(options: Options, n: int) -> Structure:
    """What is known without reading a value."""
    if isinstance(options.assume, Structure):
        return options.assume
    if options.constants is not None:
        return options.constants
    return Structure(n, is_hermitian=options.assume == "hermitian")


def _solve_traced(
    be: Backend, static: tuple[Options, Structure], coefficients: Sequence[Array], start: _Start
) -> tuple[_XAndY, _Extras]:
    options, structure = static
    return _solve(be, options._replace(assume=structure), coefficients, start, _Notes(structure))


def _solve(
    be: Backend, options: Options, coefficients: Sequence[Array], start: _Start, notes: _Notes
) -> tuple[_XAndY, _Extras]:
    problem, structure, fits = survey(be, options.assume, *coefficients, expects_wild_units=options.expects_wild_units)
    progress.surveyed(structure, is_rescaled=problem.units is not None)
    guess = None if start.guess is None else problem.to_scaled(start.guess)
    problem = problem._replace(guess=guess, slack=start.slack)
    solvents = by_band(be, options, problem) if suits_band(be, options, structure, problem) else None
    if solvents is None:
        solvents = solve_dense(be, options, problem, structure)
    notes.structure = structure
    notes.may_have_failed = solvents.X.may_have_failed or (solvents.Y is not None and solvents.Y.may_have_failed)

    solution = _solution(be, solvents, fits)
    if be.flushes(solution.X.dtype) and (problem.units is not None or options.dual):
        solution = be.run(_refusing_underflow, None, problem.given, solution)
        notes.may_have_failed = True
    X, Y = solution.X, solution.Y
    if options.throw:
        success = each(solution.success)
        X = be.xp.where(success, X, nan_like(be, X))
        Y = None if Y is None else be.xp.where(success, Y, nan_like(be, Y))
    outcome = solvents.X.outcome
    return (X, Y), _Extras(solution._replace(X=None, Y=None), outcome.moduli, outcome.verdict.error, problem.units)


def _solution(be: Backend, solvents: Solvents, fits: Array | None) -> Solution:
    outcome = solvents.X.outcome
    status = outcome.verdict.status
    Y = None
    if solvents.Y is not None:
        dual = solvents.Y.outcome.verdict
        Y = dual.X
        failures = [
            (succeeded(status) & has(dual.status, Status.MAX_ITER), Status.MAX_ITER),
            (succeeded(status) & ~succeeded(dual.status), Status.NO_DUAL),
        ]
        status = first_that_holds(be, failures, status)
    if fits is not None:
        is_misled = ~fits & ~has(status, Status.NONFINITE_INPUT)
        status = first_that_holds(be, [(is_misled, Status.WRONG_STRUCTURE)], status)
    return Solution(
        X=outcome.verdict.X,
        Y=Y,
        status=status,
        success=succeeded(status),
        iterations=outcome.steps,
        residual=outcome.verdict.residual,
        history=outcome.history,
    )


def _refusing_underflow(be: Backend, static: None, eq: Equation, solution: Solution) -> Solution:
    is_lost = underflows(be, solution.X, eq.C)
    if solution.Y is not None:
        is_lost = is_lost | underflows(be, solution.Y, eq.A)
    status = first_that_holds(be, [(solution.success & is_lost, Status.INACCURATE)], solution.status)
    return solution._replace(status=status, success=succeeded(status))


def _tangents(
    be: Backend,
    options: Options,
    notes: _Notes,
    coefficients: Sequence[Array],
    changes: Sequence[Array | None],
    solvents: _XAndY,
    extras: _Extras,
) -> _XAndY:
    X, Y = solvents
    units = extras.units
    success = extras.solution.success
    is_sensitive = sensitivity(be, X.shape[-1], extras.solution.iterations, extras.error)
    may_use_host = options.method == "qz" or be.can_read(X)
    dX = be.run(tangents, (notes.structure, may_use_host), coefficients, changes, X, units, success, is_sensitive)
    if Y is None:
        return dX, None
    dual_units = None if units is None else units.dual()
    static = (notes.structure.dual(), may_use_host)
    return dX, be.run(tangents, static, coefficients[::-1], changes[::-1], Y, dual_units, success, is_sensitive)
