"""`qme-xp solve` and `qme-xp certify`."""

import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from qme_backends import Backend

from .. import _banded, _driver
from .._certify import certify
from .._files import check_matrix_target, read_coefficient, read_problem, write_matrix
from .._inputs import common_shape, prepare
from .._plot import plot_history
from .._solution import Solution, SolveError
from .._solve import solve
from .common import check_figure_target, new_figure, open_backend, progress, save_figure

_DENSE_ORDER = 4000  # above this a dense solve takes minutes, so sparse input tries the banded one first
_SHOWN_ORDER = 6


def solve_files(args: Namespace) -> int:
    be, (coefficients, inputs, shape) = open_backend(args.backend), _read(args.coefficients)
    if args.output:
        check_matrix_target(args.output, shape, inputs)
    if args.plot:
        check_figure_target(args.plot, inputs)

    start = time.perf_counter()
    solution = _solve(be, coefficients, shape, args)
    banded = scipy.sparse.issparse(solution.X)
    X: Any = solution.X if banded else be.to_host(solution.X)
    steps, residual = (np.max(x if banded else be.to_host(x)) for x in (solution.iterations, solution.residual))
    form = f"sparse with {X.nnz} entries, by solve_banded" if banded else "dense"
    print(f"CONVERGED after {steps} iterations in {time.perf_counter() - start:.2f} s, residual {residual:.1e}")
    print(f"X: {' x '.join(map(str, X.shape))}, {X.dtype}, {form}")

    if args.output:
        write_matrix(args.output, X)
        print(f"wrote {args.output}")
    else:
        print(X if X.size <= _SHOWN_ORDER**2 and not banded else "X was not saved; -o FILE does that")
    if args.plot:
        figure = new_figure(6, 4)
        plot_history({args.method: solution}, ax=figure.subplots())
        save_figure(figure, args.plot)
    return 0


def certify_files(args: Namespace) -> int:
    be = open_backend(args.backend)
    certificate = certify(*_place(be, _read(args.coefficients)[0]))
    if certificate.failures:
        print("The hypotheses fail (solve does not need them):", *certificate.failures, sep="\n  ")
        return 1
    print(
        f"The hypotheses hold. The solvent's spectral radius is at most {be.to_host(certificate.rho_bound).max():.10g}"
    )
    return 0


def _read(words: list[str]) -> tuple[list[Any], list[Path], tuple[int, ...]]:
    """The coefficients, the files that they came from, and the shape of X."""
    words = [word.removeprefix(" ") for word in words]
    if len(words) not in (1, 3):
        raise ValueError(f"give A, B and C, or one file that holds all three; got {len(words)} arguments")
    if len(words) == 1:
        sources, coefficients = words * 3, read_problem(Path(words[0]))
    else:
        sources, coefficients = words, [_number_or_file(word, name) for word, name in zip(words, "ABC", strict=True)]
    labels = (f"{name} ({source})" for name, source in zip("ABC", sources, strict=True))
    n, batch = common_shape({label: np.shape(M) for label, M in zip(labels, coefficients, strict=True)})
    return coefficients, [Path(word) for word in words if Path(word).exists()], (*batch, n or 1, n or 1)


def _number_or_file(word: str, name: str) -> Any:
    try:
        number = complex(word[:-1] + "j" if word[-2:-1].isdigit() and word.endswith("i") else word)
    except ValueError:
        return read_coefficient(Path(word), name)
    if word.isalpha() and Path(word).exists():  # a file called "j" or "inf"
        return read_coefficient(Path(word), name)
    return number if number.imag else number.real


def _place(be: Backend, coefficients: list[Any]) -> list[Any]:
    """The coefficients as dense matrices or diagonals on the backend."""
    operands = prepare(dict(zip("ABC", coefficients, strict=True)), be)
    return [M[..., 0] if M.ndim == 2 and M.shape[-1] == 1 else M for M in operands.matrices]


def _solve(be: Backend, coefficients: list[Any], shape: tuple[int, ...], args: Namespace) -> Solution:
    def dense() -> Solution:
        options = {name: getattr(args, name) for name in ("method", "precision", "tol", "max_iter")}
        with progress(_driver.__name__):
            return solve(*_place(be, coefficients), history=bool(args.plot), **options)

    def banded() -> Solution:
        with progress(_banded.__name__):
            return _banded.solve_banded(*coefficients, tol=args.tol, backend=args.backend)

    if len(shape) > 2 or not any(map(scipy.sparse.issparse, coefficients)):
        return dense()
    if args.method != "auto" or args.precision != "standard" or args.max_iter or args.plot:
        try:
            return dense()
        except MemoryError as error:
            raise MemoryError(
                f"{error}. The banded solver takes no --method, --precision, --max-iter or --plot"
            ) from None

    refusal = None
    if shape[-1] > _DENSE_ORDER:
        try:
            return banded()
        except (SolveError, ValueError) as error:
            refusal = error
    try:
        return dense()
    except MemoryError:
        if refusal is not None:
            raise refusal from None
    return banded()
