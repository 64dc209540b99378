"""The public `solve`: check the arguments, call the engine, and report a failure."""

from collections.abc import Callable
from typing import Any, Literal, TypedDict, Unpack, overload

import numpy as np

from qme_backends import Array, Backend, backend_on_mesh

from .._banded import band_error, band_solution
from .._batch import (
    FLUSHING,
    Piece,
    Solution,
    SolveError,
    Stacks,
    Status,
    arguments,
    checked,
    log,
    succeeded,
    underflows,
)
from .._linalg import Complaints
from .._solvent import (
    ITERATIONS,
    METHODS,
    PRECISIONS,
    Assumption,
    Control,
    MethodName,
    Options,
    Precision,
    Progress,
    equation,
    explain,
    triplet_of,
    working_set,
)
from .._stein import QZ_MAX_ORDER
from .dispatch import solve_equation
from .sparse import dense_from_sparse, while_sparse
from .structure import assumption, with_known_structure


class _Keywords(TypedDict, total=False):
    """Those of `solve` that do not change the type of its result."""

    method: MethodName
    tol: float | None
    max_iter: int | None
    assume: Assumption
    precision: Precision
    x0: Any
    history: bool
    callback: Callable[[Progress], object] | None
    throw: bool
    mesh: Any
    verbose: bool


@overload
def solve(A: Any, B: Any, C: Any, *, dual: Literal[False] = ..., **keywords: Unpack[_Keywords]) -> Solution[None]: ...
@overload
def solve(A: Any, B: Any, C: Any, *, dual: Literal[True], **keywords: Unpack[_Keywords]) -> Solution[Array]: ...
@overload
def solve(A: Any, B: Any, C: Any, *, dual: bool, **keywords: Unpack[_Keywords]) -> Solution[Array | None]: ...
def solve(
    A: Any,
    B: Any,
    C: Any,
    *,
    method: MethodName = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    assume: Assumption = "auto",
    precision: Precision = "standard",
    x0: Any = None,
    dual: bool = False,
    history: bool = False,
    callback: Callable[[Progress], object] | None = None,
    throw: bool = True,
    mesh: Any = None,
    verbose: bool = False,
) -> Solution[Any]:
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
        eager ``"auto"`` tries last, up to n = 800, after a quicker Schur form up to n = 1400.
    tol : float, optional
        Stop at the first iterate whose normalised residual is below this. By default, go as far as the dtype allows.
    max_iter : int, optional
        The cap on the steps. By default 100 for Newton's method and 1000 for the baselines. Doubling never needs
        more than 47 in double precision and 17 in single.
    assume : {"auto", "general", "hermitian"} or Structure
        ``"auto"`` looks for structure where values can be read. What `structure_of` found is taken as given, in
        traced code too. ``"hermitian"`` says only that A, B and C are Hermitian and B is definite.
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
        Called after each step of an eager solve, with an argument that has ``iteration`` and ``X``. In a batch
        that is solved in pieces, it sees each piece in turn.
    throw : bool
        Whether a failure raises; in traced code, whether it fills X with NaN. Otherwise only `status` tells.
    mesh : jax.sharding.Mesh, optional
        A 2-D mesh over which the rows and columns of one problem are spread.
    verbose : bool
        Report on standard error what is tried, its steps and its verdict. The result is the same.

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
        If one member cannot fit beside the results. An eager batch that does not fit at once is solved in pieces.

    Examples
    --------
    >>> solve(1, -2.5, 1).X
    array([[0.5]])
    """
    options = checked_options(
        method=method,
        tol=tol,
        max_iter=max_iter,
        assume=assume,
        precision=precision,
        dual=dual,
        history=history,
        callback=callback,
        throw=throw,
    )
    given = {"A": A, "B": B, "C": C}
    if x0 is not None:
        _require_guess_taker(options.method)
        given["x0"] = x0
    with log.verbose(arguments.flag("verbose", verbose)):
        if mesh is not None:
            # A mesh has neither Cholesky factors nor a choice of columns.
            return _solve_densely(backend_on_mesh(mesh), options._replace(assume="general"), given)
        solution = dense_from_sparse(options, given)
        return _solve_densely(None, options, given) if solution is None else solution


def checked_options(
    *,
    method: MethodName = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    assume: Assumption = "auto",
    precision: Precision = "standard",
    dual: bool = False,
    history: bool = False,
    callback: Callable[[Progress], object] | None = None,
    throw: bool = True,
) -> Options:
    """From the keywords of `solve`."""
    method = arguments.choice("method", method, METHODS)
    precision = arguments.choice("precision", precision, PRECISIONS)
    assume = assumption(assume)
    if precision == "entrywise" and (method != "auto" or tol is not None):
        raise ValueError("precision='entrywise' has its own method and its own stopping rule; drop method and tol")
    return Options(
        method=method,
        precision=precision,
        assume=assume if method == "auto" else "general",  # a named method has one step, whatever the structure
        dual=arguments.flag("dual", dual),
        control=Control(
            tol=arguments.tolerance(tol),
            max_iter=None if max_iter is None else arguments.whole_number("max_iter", max_iter),
            history=arguments.flag("history", history),
            callback=arguments.function("callback", callback),
        ),
        throw=arguments.flag("throw", throw),
    )


def solve_as_found(be: Backend, options: Options, given: dict[str, Any]) -> Solution:
    """`solve` on `be` for coefficients from the host, except that an X which the band finds stays sparse."""
    answer = while_sparse(be, options, given)
    if answer is not None and succeeded(answer.verdict.status):
        return band_solution(answer)
    try:
        return _solve_densely(be, options, given)
    except MemoryError as shortage:
        if answer is not None:
            raise band_error(answer) from None
        if not options.allows_band:
            raise MemoryError(
                f"{shortage}. The banded solver takes no method, precision, max_iter or history"
            ) from None
        raise


def _require_guess_taker(method: str) -> None:
    takers = [name for name, iteration in ITERATIONS.items() if iteration.takes_guess]
    if method not in takers:
        raise ValueError(f"method {method!r} cannot use x0; the methods that can are {', '.join(map(repr, takers))}")


def _solve_densely(be: Backend | None, options: Options, given: dict[str, Any]) -> Solution:
    """For A, B, C and perhaps x0, as the caller gave them. `be` overrides the adapter that they call for."""
    stacks = checked(given, be)
    be = stacks.be
    footprint = working_set(options, stacks.order)
    may_have_failed = False

    def solve_piece(piece: Piece) -> tuple[Solution, Array]:
        nonlocal may_have_failed
        arrays = _arrays(stacks, piece)
        known = with_known_structure(be, options, given, arrays["B"])
        answer = solve_equation(be, known, arrays["A"], arrays["B"], arrays["C"], guess=arrays.get("x0"))
        may_have_failed = may_have_failed or answer.may_have_failed
        return answer.solution, answer.moduli

    with be.scope():
        solution, moduli = stacks.in_pieces("a dense solve", footprint, solve_piece)
        if options.throw and may_have_failed and stacks.is_eager:
            status = be.to_host(solution.status)
            if not succeeded(status).all():
                raise SolveError(_explain(stacks, options, solution, be.to_host(moduli)), solution)
    return solution


def _arrays(stacks: Stacks, piece: Piece) -> dict[str, Array]:
    operands = stacks.operands(piece)
    return {name: operands.stacked(i, keep_column=name in ("A", "C")) for i, name in enumerate(stacks.values)}


def _explain(stacks: Stacks, options: Options, solution: Solution, moduli: np.ndarray) -> str:
    status = stacks.be.to_host(solution.status)
    details = {}
    if np.any(status == Status.NONFINITE_INPUT):
        words = stacks.unreadable()
        details[Status.NONFINITE_INPUT] = "the norm of a coefficient overflows" if words == "" else words
    if np.any(status == Status.NOT_M_MATRIX):
        details[Status.NOT_M_MATRIX] = _first_complaint(stacks, options)
    if np.any(status == Status.INACCURATE) and _has_underflowed(stacks, solution, status):
        details[Status.INACCURATE] = f"the solvent is too small for {stacks.be.describe()}, {FLUSHING}"

    advice = ""
    if options.names_an_iteration:
        advice = "method='auto' gets past that where any method can"
    elif options.method == "auto" and options.precision != "entrywise" and stacks.order > QZ_MAX_ORDER:
        advice = (
            f"Above n = {QZ_MAX_ORDER} QZ takes many minutes, so it was not started; method='qz' runs it, and either "
            "solves the problem or names the cause"
        )
    return explain(status, details, advice, moduli)


def _has_underflowed(stacks: Stacks, solution: Solution, status: np.ndarray) -> bool:
    """Whether that is why the first member that is inaccurate is so."""
    be = stacks.be
    if not be.flushes(solution.X.dtype):
        return False
    first = Piece.at(stacks.batch, tuple(np.argwhere(status == Status.INACCURATE)[0].tolist()))
    arrays = _arrays(stacks, first)
    pairs = [(solution.X, arrays["C"]), (solution.Y, arrays["A"])]
    return any(bool(be.any(underflows(be, first.of(X), source))) for X, source in pairs if X is not None)


def _first_complaint(stacks: Stacks, options: Options) -> str:
    """Why the problem is no M-matrix problem."""
    be = stacks.be
    found = Complaints()
    for piece in stacks.pieces(working_set(options, stacks.order)):
        A, B, C = (be.detach(M) for M in _arrays(stacks, piece).values())
        _, conditions = triplet_of(be, equation(be, A, B, C), slack=None)
        found.add(be, conditions, piece.origin)
    return next(iter(found.sentences()), "")
