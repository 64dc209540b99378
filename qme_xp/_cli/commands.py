"""`qme-xp solve` and `qme-xp certify`."""

import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from qme_backends import Backend

from .._api.banded import solve_banded
from .._api.certify import certify
from .._api.inputs import common_shape, prepare
from .._api.plot import plot_history
from .._api.solve import solve
from .._equation.results import Solution, SolveError
from .._files import Table, aligned, check_matrix_target, read_table, read_tables, split_name, write_matrix
from .._methods import banded as _banded
from .._methods import loop
from .common import check_figure_target, new_figure, open_backend, progress, save_figure

_DENSE_ORDER = 4000  # above this a dense solve takes minutes, so sparse input tries the banded one first
_SHOWN_ORDER = 6


def solve_files(args: Namespace) -> int:
    be, (coefficients, inputs, shape, notes) = open_backend(args.backend), _read(args.coefficients)
    if args.output:
        check_matrix_target(args.output, shape, inputs)
    if args.plot:
        check_figure_target(args.plot, inputs)

    start = time.perf_counter()
    try:
        solution = _solve(be, coefficients, shape, args)
    except SolveError:
        for note in notes:
            print(note)
        raise
    banded = scipy.sparse.issparse(solution.X)
    X: Any = solution.X if banded else be.to_host(solution.X)
    steps, residual = (np.max(x if banded else be.to_host(x)) for x in (solution.iterations, solution.residual))
    form = f"sparse with {X.nnz} entries, by solve_banded" if banded else "dense"
    print(f"CONVERGED after {steps} iterations in {time.perf_counter() - start:.2f} s, residual {residual:.1e}")
    print(f"X: {' x '.join(map(str, X.shape))}, {X.dtype}, {form}", *notes, sep="\n")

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
    be, (coefficients, _, _, notes) = open_backend(args.backend), _read(args.coefficients)
    certificate = certify(*_place(be, coefficients))
    for note in notes:
        print(note)
    if certificate.failures:
        print("The hypotheses fail (solve does not need them):", *certificate.failures, sep="\n  ")
        return 1
    print(
        f"The hypotheses hold. The solvent's spectral radius is at most {be.to_host(certificate.rho_bound).max():.10g}"
    )
    return 0


def _read(words: list[str]) -> tuple[list[Any], list[Path], tuple[int, ...], list[str]]:
    """The coefficients, the files that they came from, the shape of X, and notes on what was taken for what."""
    words = [word.removeprefix(" ") for word in words]
    if len(words) not in (1, 3):
        raise ValueError(f"give A, B and C, or one file that holds all three; got {len(words)} arguments")
    paths = [split_name(word)[0] for word in words]
    if len(words) == 1:
        (tables, names), paths = read_tables(*split_name(words[0])), paths * 3
    else:
        tables, names = zip(
            *(_number_or_file(word, role) for word, role in zip(words, "ABC", strict=True)), strict=True
        )  # type: ignore[assignment]
    labels = [
        f"{role} ({path}{f':{name}' if name else ''})" for role, path, name in zip("ABC", paths, names, strict=True)
    ]
    n, batch = common_shape({label: np.shape(table.values) for label, table in zip(labels, tables, strict=True)})
    coefficients, notes = aligned(dict(zip(labels, tables, strict=True)))
    if taken := [f"{role} = {name}" for role, name in zip("ABC", names, strict=True) if name]:
        notes.insert(0, f"took {', '.join(taken)}")
    return coefficients, [path for path in paths if path.exists()], (*batch, n or 1, n or 1), notes


def _number_or_file(word: str, role: str) -> tuple[Table, str | None]:
    try:
        number = complex(word[:-1] + "j" if word[-2:-1].isdigit() and word.endswith("i") else word)
    except ValueError:
        number = None
    if number is None or (word.isalpha() and Path(word).exists()):  # a file may be called "j" or "inf"
        path, name = split_name(word)
        return read_table(path, role, name)
    return Table(number if number.imag else number.real), None


def _place(be: Backend, coefficients: list[Any]) -> list[Any]:
    """The coefficients as dense matrices or diagonals on the backend."""
    operands = prepare(dict(zip("ABC", coefficients, strict=True)), be)
    return [M[..., 0] if M.ndim == 2 and M.shape[-1] == 1 else M for M in operands.matrices]


def _solve(be: Backend, coefficients: list[Any], shape: tuple[int, ...], args: Namespace) -> Solution:
    def dense() -> Solution:
        options = {name: getattr(args, name) for name in ("method", "precision", "tol", "max_iter")}
        with progress(loop.__name__):
            return solve(*_place(be, coefficients), history=bool(args.plot), **options)

    def banded() -> Solution:
        with progress(_banded.__name__):
            return solve_banded(*coefficients, tol=args.tol, backend=args.backend)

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
