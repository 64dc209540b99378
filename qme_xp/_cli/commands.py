"""`qme-xp solve`, `qme-xp certify` and `qme-xp compare`."""

import math
import time
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from qme_backends import HOST, backend_of

from .. import testing
from .._batch import Call, Solution, SolveError, Status, log, memory, tally
from .._files import check_matrix_target, write_matrix
from .._solve import certify_call, checked_options, plot_history, solve, solve_given
from .._solvent import SOLVE_MATRICES
from .coefficients import read_coefficients
from .devices import open_backend
from .figures import check_figure_target, new_figure, save_figure
from .progress import interruptible, progress

_DENSE_MAX_ORDER = 4000  # a sparse solvent of a higher order is written as it is, since a dense file would be huge
_SHOWN_MAX_ENTRIES = 36  # an X with more is not printed


def solve_files(args: Namespace) -> int:
    be = open_backend(args.backend)
    problem = read_coefficients(args.coefficients)
    if args.output is not None:
        check_matrix_target(args.output, problem.shape, problem.paths)
    if args.plot is not None:
        check_figure_target(args.plot, problem.paths)
    options = checked_options(
        method=args.method,
        precision=args.precision,
        tol=args.tol,
        max_iter=args.max_iter,
        history=args.plot is not None,
    )

    start = time.perf_counter()
    try:
        with interruptible(), log.verbose(True) if args.verbose else progress():
            solution = solve_given(be, options, problem.values, keeps_sparse=True)
    except SolveError:
        _print_all(problem.notes)
        raise
    except MemoryError as shortage:
        if options.allows_band:
            raise
        raise MemoryError(f"{shortage}. The banded solver takes no method, precision, max_iter or history") from None
    seconds = time.perf_counter() - start

    X = _for_output(solution.X)
    _print_summary(solution, X, seconds)
    _print_all(problem.notes)
    if args.output is not None:
        write_matrix(args.output, X, problem.unknowns)
        print(f"wrote {args.output}")
    elif math.prod(X.shape) <= _SHOWN_MAX_ENTRIES:
        print(X)
    else:
        print("X was not saved; -o FILE does that")
    if args.plot is not None:
        figure = new_figure(width=6, height=4)
        plot_history({args.method: solution}, ax=figure.subplots())
        save_figure(figure, args.plot)
    return 0


def certify_files(args: Namespace) -> int:
    be = open_backend(args.backend)
    problem = read_coefficients(args.coefficients)
    certificate = certify_call(Call.of("certify", problem.values, be))
    _print_all(problem.notes)
    if len(certificate.failures) > 0:
        print("The hypotheses fail (solve does not need them):", *certificate.failures, sep="\n  ")
        return 1
    radius = be.to_host(certificate.rho_bound).max()
    print(f"The hypotheses hold. The solvent's spectral radius is at most {radius:.10g}")
    return 0


def compare_files(args: Namespace) -> int:
    problem = read_coefficients(args.coefficients)
    _print_all(problem.notes)
    comparison = testing.compare(partial(solve, fallback="host"), *problem.values.values(), rtol=args.rtol)
    print(comparison)
    statuses = tally(comparison.results["numpy"].status, Status).removesuffix(", ")
    print(f"The backends {'agree' if comparison.ok else 'DIFFER'}. NumPy's status: {statuses}")
    return 0 if comparison.ok else 1


def _for_output(X: Any) -> Any:
    """X on the host. It stays sparse only at an order that is beyond a dense solve."""
    if not scipy.sparse.issparse(X):
        return backend_of(X).to_host(X)
    n = X.shape[0]
    is_moderate = n <= _DENSE_MAX_ORDER and memory.fits(HOST, SOLVE_MATRICES * n * n * X.dtype.itemsize)
    return X.toarray() if is_moderate else X


def _print_summary(solution: Solution, X: Any, seconds: float) -> None:
    steps = np.max(backend_of(solution.iterations).to_host(solution.iterations))
    residual = np.max(backend_of(solution.residual).to_host(solution.residual))
    form = f"sparse with {X.nnz} entries, by solve_banded" if scipy.sparse.issparse(X) else "dense"
    print(f"CONVERGED after {steps} iterations in {seconds:.2f} s, residual {residual:.1e}")
    print(f"X: {' x '.join(map(str, X.shape))}, {X.dtype}, {form}")


def _print_all(lines: list[str]) -> None:
    for line in lines:
        print(line)
