"""The public `solve`: check the arguments, solve, and report a failure."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, TypedDict, Unpack, overload

import numpy as np
import scipy.sparse

from qme_backends import HOST, Array, Backend, backend_of, backend_on_mesh, map_arrays

from .. import _crossovers as crossovers
from .._banded import as_band, band_error
from .._batch import (
    FALLBACKS,
    FLUSHING,
    Call,
    Cause,
    Chunk,
    FallbackName,
    Solution,
    Status,
    arguments,
    as_numbers,
    common_dtype,
    log,
    memory,
    nan_unless,
    public,
    succeeded,
    underflows,
)
from .._linalg import Complaints, flushes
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
    cause_of_failure,
    equation,
    triplet_of,
)
from .dispatch import solve_equation, try_band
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
    fallback: FallbackName


@overload
def solve(A: Any, B: Any, C: Any, *, dual: Literal[False] = ..., **keywords: Unpack[_Keywords]) -> Solution[None]: ...
@overload
def solve(A: Any, B: Any, C: Any, *, dual: Literal[True], **keywords: Unpack[_Keywords]) -> Solution[Array]: ...
@overload
def solve(A: Any, B: Any, C: Any, *, dual: bool, **keywords: Unpack[_Keywords]) -> Solution[Array | None]: ...
@public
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
    fallback: FallbackName = "device",
) -> Solution[Any]:
    """The minimal solvent of ``A X² + B X + C = 0``.

    Its eigenvalues are the n roots of smallest modulus of ``det(A z² + B z + C)``. Success means that a check
    found X minimal, and estimated its relative error in the Frobenius norm to be below ``4 √eps``, or ``4 √tol`` for a
    looser `tol`.
    Under JAX and PyTorch the result can be differentiated to any order.

    Parameters
    ----------
    A, B, C : scalar, (n,) or (..., n, n)
        A multiple of the identity, a diagonal, or matrices whose batch dimensions broadcast. A matrix may be sparse.
    method : str
        ``"auto"`` takes the fastest sound path and recovers from its failures. ``"cr"`` is cyclic reduction,
        ``"da"`` the paper's Algorithm 3.1 and ``"newton"`` Newton's method. ``"bl1"``, ``"bl1-du"``, ``"bl2"``,
        ``"bl2-du1"`` and ``"bl2-du2"`` are the paper's baselines. ``"qz"`` is ordered QZ on the host, which an
        eager ``"auto"`` falls back on up to n = 800, after a quicker Schur form up to n = 1400.
    tol : float, optional
        Stop at the first iterate whose normalised residual is below this. By default, go as far as the dtype allows.
    max_iter : int, optional
        The cap on the steps. By default 100 for Newton's method, 200 for ``"entrywise"`` and 1000 for the baselines.
        Doubling never needs more than 52 in double precision and 22 in single.
    assume : {"auto", "general", "hermitian"} or Structure
        ``"auto"`` looks for structure where values can be read. What `structure_of` found is taken as given, in
        traced code too. ``"hermitian"`` says only that A, B and C are Hermitian and B is definite.
    precision : {"standard", "mixed", "extra", "entrywise"}
        ``"mixed"`` iterates in single precision and refines to double. ``"extra"`` refines with a residual of
        doubled precision, for a result that is right to its last digit. ``"entrywise"`` gets every entry of an
        M-matrix problem, however small, to high relative accuracy; the others are accurate in norm.
    x0 : scalar, (n,) or (..., n, n), optional
        A guess for X. ``"auto"`` refines it where that is cheaper than a solve, and otherwise solves afresh.
        ``"da"``, ``"newton"`` and the baselines start from it.
    dual : bool
        Also return Y, the minimal solvent of ``C Y² + B Y + A = 0``.
    history : bool
        Also return the normalised residual after each step.
    callback : callable, optional
        Called after each step of an eager solve, with an argument that has ``iteration`` and ``X``. In a batch
        that is solved in chunks, it sees each chunk in turn.
    throw : bool
        Whether a failure raises, or in traced code fills X with NaN. Otherwise X is the last iterate, and only
        `status` tells that it is wrong.
    mesh : jax.sharding.Mesh, optional
        A 2-D mesh over which the rows and columns of one problem are spread.
    verbose : bool
        Report on standard error what is tried, its steps and its verdict. The result is the same.
    fallback : {"device", "host"}
        Where traced code takes a member that the first attempt did not solve. ``"device"`` compiles the fallbacks, so
        the program is pure and can be exported. ``"host"`` compiles only the first attempt, and calls back to the eager
        NumPy solver, whose answers it then gives. An eager call ignores it.

    Returns
    -------
    Solution
        In the library, dtype and device of the inputs.

    Raises
    ------
    SolveError
        If `throw` is set and any member fails.
    ValueError or TypeError
        For wrong shapes, types or options, and for ``"entrywise"`` on a problem that does not qualify.
    MemoryError
        If one member cannot fit beside the results. An eager batch that does not fit at once is solved in chunks.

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
        fallback=fallback,
    )
    throw = arguments.flag("throw", throw)
    given = {"A": A, "B": B, "C": C}
    if x0 is not None:
        _require_guess_taker(options.method)
        given["x0"] = x0
    with log.verbose(arguments.flag("verbose", verbose)):
        if mesh is None:
            return solve_given(None, options, given, throw=throw)
        be = backend_on_mesh(mesh)
        _warn_of_lost_precision(be, given)
        # A mesh has neither Cholesky factors nor a choice of columns.
        return solve_given(be, options._replace(assume="general"), given, throw=throw)


def _warn_of_lost_precision(be: Backend, given: dict[str, Any]) -> None:
    """A caller who passes only NumPy arrays has not seen JAX round anything."""
    values = {name: as_numbers(name, value) for name, value in given.items()}
    arrays = {name: value for name, value in values.items() if hasattr(value, "dtype")}
    if len(arrays) == 0 or any(backend_of(value) is not HOST for value in arrays.values()):
        return
    if common_dtype(be, arrays) != common_dtype(HOST, arrays):
        message = "the mesh has no double precision, so X is in single. Set jax_enable_x64, or pass float32 arrays"
        warnings.warn(message, stacklevel=5)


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
    fallback: FallbackName = "device",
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
        fallback=arguments.choice("fallback", fallback, FALLBACKS),
        control=Control(
            tol=arguments.tolerance(tol),
            max_iter=None if max_iter is None else arguments.whole_number("max_iter", max_iter),
            history=arguments.flag("history", history),
            callback=arguments.function("callback", callback),
        ),
    )


def _require_guess_taker(method: str) -> None:
    takers = ["auto", *(name for name, entry in ITERATIONS.items() if entry.iteration.takes_guess)]
    if method not in takers:
        raise ValueError(f"method {method!r} cannot use x0; the methods that can are {', '.join(map(repr, takers))}")


def solve_given(
    be: Backend | None, options: Options, given: dict[str, Any], *, throw: bool = True, keeps_sparse: bool = False
) -> Solution:
    """For A, B, C and perhaps x0, as the caller gave them. `be` overrides the adapter that they call for.

    Sparse coefficients try the band before they are made dense, and `keeps_sparse` leaves such an X as it was found.
    """
    call = Call.of("a dense solve", given, be)
    if not _is_sparse_problem(call, options):
        return _solve_densely(call, options, throw=throw)

    n = call.order
    dtype = np.dtype(call.dtype)
    if not keeps_sparse:
        memory.require_bytes(HOST, n**2 * dtype.itemsize, f"a dense X at n = {n}", memory.DENSE_ADVICE)
    verdict, detail = try_band(call.be, options, as_band(**call.values, n=n, dtype=dtype)) or (None, "")
    if verdict is not None and succeeded(verdict.status):
        return verdict.solution() if keeps_sparse else verdict._replace(X=verdict.X.toarray()).solution()
    try:
        return _solve_densely(call, options._replace(may_use_band=False), throw=throw)
    except MemoryError:
        if keeps_sparse and verdict is not None:
            raise band_error(verdict, detail) from None
        raise


def _is_sparse_problem(call: Call, options: Options) -> bool:
    """Whether it is one large problem on the host, with a sparse coefficient, and with options that suit the band.

    A solve with the dual is made dense first, and `solve_equation` then finds the band for both solvents.
    """
    if call.order < crossovers.BAND_MIN_ORDER or call.batch != () or options.dual or not options.allows_band:
        return False
    values = call.values.values()
    return any(map(scipy.sparse.issparse, values)) and all(backend_of(value) is HOST for value in values)


def _solve_densely(call: Call, options: Options, *, throw: bool) -> Solution:
    be = call.be
    n = call.order
    if options.control.callback is not None and not call.is_eager:
        raise ValueError("callback needs an eager solve, but this one is traced; use history=True instead")
    options = with_known_structure(call, options)
    all_succeeded = True

    def solve_chunk(chunk: Chunk) -> tuple[Solution, Array]:
        nonlocal all_succeeded
        A, B, C, *guess = call.matrices(chunk, may_be_diagonal=("A", "C"))
        solution, verdicts = solve_equation(be, options, A, B, C, guess=next(iter(guess), None))
        all_succeeded = all_succeeded and verdicts.all_succeeded
        if solution.history is not None and call.is_eager:
            solution = solution._replace(history=solution.history[..., : int(be.xp.max(solution.iterations))])
        if throw and not call.is_eager:  # nobody can raise there
            X, Y = map_arrays(partial(nan_unless, be, solution.success), (solution.X, solution.Y))
            solution = solution._replace(X=X, Y=Y)
        return solution, verdicts.X.moduli

    def cause_of(status: Status, member: tuple[int, ...]) -> Cause:
        detail = _detail(call, solution, status, member)
        return cause_of_failure(status, detail, _advice(options, n), be.to_host(moduli)[member])

    solution, moduli = call.run(
        solve_chunk, matrices=options.matrices(n) + ("x0" in call.values), results=options.results(n)
    )
    if throw and not all_succeeded:
        call.raise_failures(solution.status, solution, cause_of)
    return solution


def _advice(options: Options, n: int) -> str:
    if options.names_an_iteration:
        return "method='auto' gets past that where any method can"
    if options.method == "auto" and options.precision != "entrywise" and n > crossovers.QZ_MAX_ORDER:
        return (
            f"Above n = {crossovers.QZ_MAX_ORDER} QZ takes many minutes, so it was not started; method='qz' runs it, "
            "and either solves the problem or names the cause"
        )
    return ""


def _detail(call: Call, solution: Solution, status: Status, member: tuple[int, ...]) -> str:
    """What the arguments show of the cause, where `member` is the first that has this status."""
    be = call.be
    if status == Status.NONFINITE_INPUT:
        return str(call.flaws()) or "the norm of a coefficient overflows"
    if status not in (Status.NOT_M_MATRIX, Status.INACCURATE):
        return ""

    chunk = Chunk.at(call.batch, member)
    A, B, C, *_ = map(be.detach, call.matrices(chunk, may_be_diagonal=("A", "C")))
    if status == Status.NOT_M_MATRIX:
        complaints = Complaints()
        _, conditions = triplet_of(be, equation(be, A, B, C), slack=None)
        complaints.add(be, conditions, chunk.origin)
        return next(iter(complaints.sentences()), "")
    pairs = [(solution.X, C), (solution.Y, A)]
    if any(bool(be.xp.any(underflows(be, chunk.of(X), source))) for X, source in pairs if X is not None):
        limit = f"{be.device_info.describe()}, {FLUSHING}" if flushes(be, B) else call.dtype
        return f"the solvent is too small for {limit}"
    return ""
