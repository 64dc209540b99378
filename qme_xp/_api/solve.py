"""The public `solve`: check the arguments, climb the ladder, and report a failure."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from qme_backends import HOST, Array, Backend, backend_of, backend_on_mesh

from .._equation.band import as_band
from .._equation.entries import first_broken
from .._equation.matrix import doubling_limit, each, epsilon, is_single
from .._equation.messages import QZ_ORDER, explain
from .._equation.problem import equation
from .._equation.results import Solution, SolveError, Status, first_that_holds, has
from .._equation.structure import BAND_ORDER, survey
from .._methods import ITERATIONS, METHODS
from .._methods.entrywise import Entrywise, qualify
from .._methods.loop import Control, Progress
from . import memory, options
from .derivative import tangents
from .inputs import as_numbers, common_dtype, common_shape, nonfinite, prepare
from .ladder import climb
from .rungs import Request, through_the_band

PRECISIONS = ("standard", "mixed", "extra", "entrywise")


def solve(
    A: Any,
    B: Any,
    C: Any,
    *,
    method: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    assume: str = "auto",
    precision: str = "standard",
    x0: Any = None,
    dual: bool = False,
    history: bool = False,
    callback: Callable[[Progress], object] | None = None,
    throw: bool = True,
    mesh: Any = None,
) -> Solution:
    """The minimal solvent of ``A X² + B X + C = 0``.

    Its eigenvalues are the n roots of smallest modulus of ``det(A z² + B z + C)``. Success is verified: X
    is minimal, and its relative error in the Frobenius norm is below ``4 √eps``, or ``4 √tol`` for a looser `tol`.
    Under JAX and PyTorch the result can be differentiated to any order.

    Parameters
    ----------
    A, B, C : scalar, (n,) or (..., n, n)
        A multiple of the identity, a diagonal, or matrices whose batch dimensions broadcast.
    method : str
        ``"auto"`` takes the fastest sound path and recovers from its failures. ``"cr"`` is cyclic reduction,
        ``"da"`` the paper's Algorithm 3.1 and ``"newton"`` Newton's method. ``"bl1"``, ``"bl1-du"``, ``"bl2"``,
        ``"bl2-du1"`` and ``"bl2-du2"`` are the paper's baselines. ``"qz"`` is ordered QZ on the host, which an
        eager ``"auto"`` tries last, up to n = 800.
    tol : float, optional
        Stop at the first iterate whose normalised residual is below this. By default, go as far as the dtype allows.
    max_iter : int, optional
        The cap on the steps. By default 100 for Newton's method and 1000 for the baselines. Doubling never needs
        more than 47 in double precision and 17 in single.
    assume : {"auto", "general", "hermitian"}
        ``"auto"`` looks for structure where values can be read. ``"hermitian"`` says that A, B and C are
        Hermitian and B is definite, which gives traced code the fast step.
    precision : {"standard", "mixed", "extra", "entrywise"}
        ``"mixed"`` iterates in single precision and refines to double. ``"extra"`` refines with a residual of
        doubled precision, for a result that is right to its last digit. ``"entrywise"`` gets every entry of an
        M-matrix problem, however small, to high relative accuracy; the others are accurate in norm.
    x0 : scalar, (n,) or (..., n, n), optional
        A starting guess, for ``"da"``, ``"newton"`` and the baselines.
    dual : bool
        Also return Y, the minimal solvent of ``C Y² + B Y + A = 0``.
    history : bool
        Also return the normalised residual after each step.
    callback : callable, optional
        Called after each step of an eager solve, with an argument that has ``iteration`` and ``X``.
    throw : bool
        Whether a failure raises; in traced code, whether it fills X with NaN. Otherwise only `status` tells.
    mesh : jax.sharding.Mesh, optional
        A 2-D mesh over which the rows and columns of one problem are spread.

    Returns
    -------
    Solution
        In the library, dtype and device of the inputs.

    Raises
    ------
    SolveError
        If `throw` is set and any member fails.
    ValueError, TypeError
        For wrong shapes, types or options, and for ``"entrywise"`` on a problem that does not qualify.
    MemoryError
        If the dense working set cannot fit.

    Examples
    --------
    >>> solve(1, -2.5, 1).X
    array([[0.5]])
    """
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable or None; got {callback!r}")
    max_iter = None if max_iter is None else options.whole_number("max_iter", max_iter)
    request = Request(
        options.choice("method", method, METHODS),
        options.choice("precision", precision, PRECISIONS),
        options.choice("assume", assume, ("auto", "general", "hermitian")),
        options.flag("dual", dual),
        Control(options.tolerance(tol), max_iter, int(options.flag("history", history)), callback),
        solve_windows=solve_windows,
    )
    throw, arguments = options.flag("throw", throw), {"A": A, "B": B, "C": C}
    if precision == "entrywise" and (method != "auto" or tol is not None):
        raise ValueError("precision='entrywise' has its own method and its own stopping rule; drop method and tol")
    if x0 is not None:
        takers = [name for name, other in ITERATIONS.items() if other.takes_guess]
        if method not in takers:
            raise ValueError(
                f"method {method!r} cannot use x0; the methods that can are {', '.join(map(repr, takers))}"
            )
        arguments["x0"] = x0
    if method != "auto" or mesh is not None:
        request = request._replace(assume="general")  # a mesh has no Cholesky factor, and no choosing of columns
    if request.is_default and not dual and any(map(scipy.sparse.issparse, arguments.values())):
        if solution := _while_sparse(request, arguments):
            return solution
        request = request._replace(solve_windows=None)

    room = memory.SOLVE + memory.FURTHER[precision]
    operands = prepare(arguments, None if mesh is None else backend_on_mesh(mesh), matrices=room)
    be = operands.be
    with be.scope():
        given = {name: operands.stacked(i, keep_column=name in "AC") for i, name in enumerate(arguments)}
        return solve_arrays(be, request, given, throw)


def solve_arrays(be: Backend, request: Request, given: dict[str, Array], throw: bool, slack: Array = None) -> Solution:
    """`solve` for checked arrays of one batch shape, named A, B, C and perhaps x0. For `slack`, see `qualify`."""
    coefficients, control = (given["A"], given["B"], given["C"]), request.control
    B, eager = given["B"], be.can_read(*given.values())
    if request.precision == "mixed" and is_single(be, B):
        request = request._replace(precision="standard")  # single precision is all that was given
    if control.history:
        method = Entrywise if request.precision == "entrywise" else ITERATIONS.get(request.method, ITERATIONS["cr"])
        slots = control.max_iter or (doubling_limit(epsilon(be, B)) if method.doubles else method.default_steps)
        request = request._replace(control=control._replace(history=slots))
    if control.callback is not None:
        if not eager:
            raise ValueError("callback needs an eager solve, but this one is traced; use history=True instead")
        be = be.stepwise()

    def values(coefficients: Any, guess: Any) -> tuple[Any, Any]:
        if be.can_read(*coefficients, guess):
            return _solved(be, (request, throw and not eager), coefficients, guess)
        return be.run(_solved, (request._replace(eager=False), throw), coefficients, guess)

    def rule(coefficients: Any, changes: Any, solvents: Any, extras: Any) -> tuple[Array, Array | None]:
        (X, Y), (solution, units, _) = solvents, extras
        on_host = request.method == "qz" or be.can_read(X)
        dX = be.run(tangents, on_host, coefficients, changes, X, units, solution.success)
        if Y is None:
            return dX, None
        dual_units = units and units.dual()
        return dX, be.run(tangents, on_host, coefficients[::-1], changes[::-1], Y, dual_units, solution.success)

    with memory.naming_shortage(be, tuple(B.shape)):
        (X, Y), (solution, _, moduli) = be.with_derivative(values, rule, coefficients, given.get("x0", slack))
        solution = Solution(X, Y, *solution[2:])
        if eager and control.history:
            solution = solution._replace(history=solution.history[..., : int(be.xp.max(solution.iterations))])  # type: ignore[index]
        if eager and throw and moduli is not None and (status := be.to_host(solution.status)).any():
            raise _failure(be, request, given, solution, status, be.to_host(moduli))
    return solution


def _solved(be: Backend, plan: tuple[Request, bool], coefficients: Any, guess: Array | None) -> tuple[Any, Any]:
    """The solvents, and all else. The flag says whether to fill failed members with NaN."""
    xp, (request, poison) = be.xp, plan
    problem, structure = survey(be, request.assume, *coefficients)
    request = request._replace(order=problem.given.B.shape[-1], structure=structure)
    is_guess = guess is not None and request.precision != "entrywise"
    outcome = climb(be, request, problem, problem.to_scaled(guess) if is_guess else guess)
    (X, status, residual, _), Y, moduli = outcome.verdict, None, outcome.moduli
    if is_guess and moduli is not None:
        status = first_that_holds(be, [(xp.isfinite(be.norm_inf(guess)), status)], Status.NONFINITE_INPUT)
    if request.dual:
        quiet = request._replace(dual=False, control=request.control._replace(history=0, callback=None))
        dual = climb(be, quiet, problem.dual(), None, outcome.dual)
        Y, moduli = dual.verdict.X, dual.moduli if moduli is None else moduli
        kept = ~has(status, Status.CONVERGED) | has(dual.verdict.status, Status.CONVERGED)
        cases = [(kept, status), (has(dual.verdict.status, Status.MAX_ITER), Status.MAX_ITER)]
        status = first_that_holds(be, cases, Status.NO_DUAL)
    success = has(status, Status.CONVERGED)
    if poison:
        X, Y = (None if M is None else xp.where(each(success), M, math.nan) for M in (X, Y))
    solution = Solution(None, None, status, success, outcome.iterations, residual, outcome.history)
    return (X, Y), (solution, problem.units, moduli)


def solve_windows(be: Backend, host_allowed: bool, A: Array, B: Array, C: Array) -> Solution:
    """The windows of a banded problem are a stack like any other."""
    with be.scope():
        return solve_arrays(be, Request(host_allowed=host_allowed), {"A": A, "B": B, "C": C}, throw=False)


def _while_sparse(request: Request, arguments: dict[str, Any]) -> Solution | None:
    """The banded rung for sparse input, which it spares being made dense."""
    values = {name: as_numbers(name, value) for name, value in arguments.items()}
    if any(backend_of(value) is not HOST for value in values.values()):
        return None
    n, batch = common_shape({name: np.shape(value) for name, value in values.items()})
    if batch or n < BAND_ORDER:
        return None
    dtype = np.dtype(common_dtype(HOST, values))
    memory.require_memory(HOST, 1, (n, n), dtype.itemsize, "a dense X")
    band = as_band(list(values.values()), n, dtype)
    if (sweep := through_the_band(HOST, request, band)) is None:
        return None
    X = band.restored(sweep.X).toarray()
    return Solution(X, None, np.int32(0), np.True_, np.int32(sweep.steps), sweep.residual, None)


def _failure(
    be: Backend, request: Request, given: dict[str, Array], solution: Solution, status: np.ndarray, moduli: np.ndarray
) -> SolveError:
    """The one place that names the cause."""
    given = {name: be.detach(M) for name, M in given.items()}
    details = {Status.NONFINITE_INPUT: nonfinite(be, given) or "the norm of a coefficient overflows"}
    if np.any(status == Status.NOT_M_MATRIX):
        conditions = qualify(be, equation(be, given["A"], given["B"], given["C"]), None)[1]
        details[Status.NOT_M_MATRIX] = next(filter(None, (first_broken(be, item) for item in conditions)), "")
    advice = "method='auto' gets past that where any method can" if request.is_named else ""
    if request.is_auto and given["B"].shape[-1] > QZ_ORDER:
        advice = (
            f"Above n = {QZ_ORDER} QZ takes many minutes, so it was not started; method='qz' runs it, and either "
            "solves the problem or names the cause"
        )
    return SolveError(explain(status, details, moduli, advice), solution)
