"""The `qme-xp` command."""

import argparse
import io
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from qme_backends import NAMES

from .. import __version__
from .._batch import SolveError
from .._solvent import METHODS, PRECISIONS
from . import check, commands, demo
from .devices import keep_freed_memory


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 for success, 1 for a failed solve, certificate, check or comparison, 2 for bad input."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # formulas must not crash a console that has no Unicode
    # argparse takes -1e-3 for an option, unless it holds a space.
    words = [f" {word}" if re.match(r"-\.?\d", word) else word for word in (sys.argv[1:] if argv is None else argv)]
    args = _parser().parse_args(words)
    keep_freed_memory()
    try:
        return args.run(args)
    except SolveError as error:
        return _fail(str(error), 1)
    except (ValueError, TypeError, MemoryError, ImportError, OSError, RuntimeError) as error:
        return _fail(str(error) or type(error).__name__, 2)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)


def _fail(message: str, status: int) -> int:
    print(f"qme-xp: error: {message}", file=sys.stderr)
    return status


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="qme-xp", description="Solve A X^2 + B X + C = 0 for its minimal solvent.")
    parser.add_argument("--version", action="version", version=f"qme-xp {__version__}")
    add = parser.add_subparsers(required=True, metavar="COMMAND").add_parser

    backend = argparse.ArgumentParser(add_help=False)
    backend.add_argument("--backend", choices=NAMES, default="numpy", help="where to compute (default: numpy)")
    problem = argparse.ArgumentParser(add_help=False)
    problem.add_argument(
        "coefficients",
        nargs="+",
        metavar="COEFFICIENT",
        help="A, B and C, each a number, a FILE or FILE:NAME; or one file that holds all three",
    )

    solve = add("solve", parents=[backend, problem], help="find the minimal solvent")
    solve.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="write X: .npy, .npz, .mat, .mtx, .csv, .tsv, .txt"
    )
    solve.add_argument("--method", choices=METHODS, default="auto", help="default: auto")
    solve.add_argument("--precision", choices=PRECISIONS, default="standard", help="default: standard")
    solve.add_argument("--tol", type=float, help="stop at this normalised residual (default: full accuracy)")
    solve.add_argument("--max-iter", type=int, metavar="N", help="the cap on the steps")
    solve.add_argument("-v", "--verbose", action="store_true", help="report what is tried, its steps and its verdict")
    plot = "draw the convergence history (default: qme-xp-history.png)"
    solve.add_argument("--plot", type=Path, nargs="?", const=Path("qme-xp-history.png"), metavar="FILE", help=plot)
    solve.set_defaults(run=commands.solve_files)

    certify = add("certify", parents=[backend, problem], help="check the paper's M-matrix hypotheses")
    certify.set_defaults(run=commands.certify_files)

    compare = add("compare", parents=[problem], help="solve on every backend, and compare with NumPy's result")
    compare.add_argument("--rtol", type=float, help="the largest relative distance (default: twice the promised error)")
    compare.set_defaults(run=commands.compare_files)

    self_check = add("check", parents=[backend], help="test one backend on its device, against NumPy")
    self_check.set_defaults(run=check.run)

    tables = add("demo", parents=[backend], help="reproduce the paper's tables, and solve its examples at n = 1000")
    plot = "draw the paper's two figures, into a directory (default: this one) or together into one image"
    tables.add_argument("--plot", type=Path, nargs="?", const=Path(), metavar="PATH", help=plot)
    tables.set_defaults(run=demo.run)
    return parser
