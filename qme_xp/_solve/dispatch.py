"""One solve from end to end: take the band or the dense solver, and attach the derivative."""

import numpy as np

from qme_backends import Array, Backend, map_arrays

from .. import _crossovers as crossovers
from .._banded import Band, as_band, solve_band
from .._batch import Solution, Status, memory, succeeded
from .._linalg import compiled, first_that_holds, has, is_column, real_dtype, unboxed
from .._solvent import SOLVE_MATRICES, Options, Problem, Task, Verdict, Verdicts, differentiable, set_up, solve_dense


def solve_equation(
    be: Backend,
    options: Options,
    A: Array,
    B: Array,
    C: Array,
    *,
    guess: Array | None = None,
    slack: Array | None = None,
) -> tuple[Solution, Verdicts]:
    """The minimal solvent, checked and differentiable, and all that the check found. No failure raises.

    The arguments are those of `set_up`. Call it within `be.scope()`.
    """
    if guess is not None and not options.names_an_iteration:
        guess = be.xp.where(be.xp.isfinite(guess), guess, 0.0)  # one failure is not to spoil the rest of a sweep
    task, problem = set_up(be, options, A, B, C, guess, slack)
    verdicts = _dense_by_band(be, task, problem)
    if verdicts is None:
        verdicts = solve_dense(be, task, problem)

    solution = verdicts.X.solution()
    if verdicts.Y is not None:
        status = _joint_status(be, verdicts.X.status, verdicts.Y.status)
        success = succeeded(status)
        Y = differentiable(be, task.dual(), (C, B, A), problem.dual(), verdicts.Y, success)
        solution = solution._replace(Y=Y, status=status, success=success)
    X = differentiable(be, task, (A, B, C), problem, verdicts.X, solution.success)
    return solution._replace(X=X), verdicts


@compiled
def _joint_status(be: Backend, of_X: Array, of_Y: Array) -> Array:
    failures = [
        (succeeded(of_X) & has(of_Y, Status.MAX_ITER), Status.MAX_ITER),
        (succeeded(of_X) & ~succeeded(of_Y), Status.NO_DUAL),
    ]
    return first_that_holds(be, failures, of_X)


def try_band(be: Backend, options: Options, band: Band) -> tuple[Verdict, str] | None:
    """That of `solve_band`; None if a dense solve is expected to be cheaper, or if the band is too wide to try."""
    n = band.order
    if memory.fits(be, SOLVE_MATRICES * n**2 * band.B.dtype.itemsize):
        widest = min(n // crossovers.BAND_SHARE, crossovers.WIDEST_BAND)
        is_promising = crossovers.BAND_GROWTH * band.bandwidth <= widest
    else:
        widest = crossovers.WIDEST_BAND
        is_promising = band.bandwidth <= widest
    return solve_band(be, band, options.control.tol, widest, may_give_up=True) if is_promising else None


def _dense_by_band(be: Backend, task: Task, problem: Problem) -> Verdicts | None:
    """For dense arrays that are mostly zero; None unless the band succeeds.

    With a tol, the caller of a dense solve is promised the first iterate of the whole X that meets it.
    """
    options = task.options
    is_one_sparse_problem = task.structure.is_sparse and problem.given.B.ndim == 2
    if not (is_one_sparse_problem and task.is_eager and options.allows_band and options.control.tol is None):
        return None
    A, B, C = (be.to_host(M[..., 0] if is_column(M) else M) for M in problem.given.coefficients)

    def solve(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> Verdict | None:
        verdict, _ = try_band(be, options, as_band(A, B, C, len(B), B.dtype)) or (None, "")
        if verdict is None or not succeeded(verdict.status):
            return None
        real = real_dtype(be, problem.given.B)
        on_host = verdict._replace(X=None)
        sent = map_arrays(
            lambda field: unboxed(be.asarray(np.asarray(field), real if field.dtype.kind == "f" else None)), on_host
        )
        return sent._replace(X=be.asarray(verdict.X.toarray()))

    X = solve(A, B, C)
    Y = solve(C, B, A) if options.dual and X is not None else None
    if X is None or (options.dual and Y is None):
        return None
    return Verdicts(X, Y, all_succeeded=True)
