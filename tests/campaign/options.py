"""The options of `solve` that keep its promise: `tol`, `assume`, mixed precision and the named methods."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import qme_xp
from qme_xp import _solvent

from ..solvent.planted import Case
from .judge import by_qz, judge
from .problems import GROUP, ORDERS, draw
from .results import Result, Section, describe

# All are within the reach of single precision. The last one promises no more than 1/2.
LOOSE = (1e-6, 1e-4, 1e-2, 0.1)
METHODS = tuple(method for method in _solvent.METHODS if method != "auto")

_VARIANTS = (
    *({"tol": tol} for tol in LOOSE),
    {"precision": "mixed"},
    {"precision": "mixed", "tol": 1e-6},
    {"assume": "general"},
    {"assume": "hermitian"},  # false of most problems, which must not be solved wrongly for that
)
_METHOD_ORDERS = (2, 3, 5)  # a baseline may take a thousand steps


def solved(seed: int, case: Case, options: dict[str, Any]) -> Result:
    solution = qme_xp.solve(*case.coefficients, throw=False, **options)
    finding = judge(case, solution.X, bool(solution.success), options.get("tol"))
    return Result(seed, case.kind, case.coefficients[0].dtype.name, len(solution.X), describe(options), finding)


def _automatic(seed: int) -> Iterator[Result]:
    _, cases = draw(seed, ORDERS)
    for case in cases:
        yield solved(seed, case, _VARIANTS[seed % len(_VARIANTS)])


def _warm(seed: int) -> Iterator[Result]:
    """From guesses of every quality. Those from QZ are of another solvent if there is no minimal one."""
    rng = np.random.default_rng(seed)
    _, cases = draw(seed, ORDERS)
    for case in cases:
        X = np.nan_to_num(by_qz(*case.coefficients), posinf=0, neginf=0)
        guess = (X * (1 + 10 ** rng.uniform(-16, 0) * rng.standard_normal(X.shape))).astype(case.coefficients[1].dtype)
        yield solved(seed, case, {"x0": guess})._replace(call="x0")


def _named(seed: int) -> Iterator[Result]:
    """Half of a group at the default accuracy, and half at a loose one."""
    method = METHODS[seed % len(METHODS)]
    _, cases = draw(seed, _METHOD_ORDERS)
    for member, case in enumerate(cases):
        loose = {"tol": LOOSE[seed % len(LOOSE)]} if member % 2 else {}
        yield solved(seed, case, {"method": method, **loose})


AUTOMATIC = Section(name="options", run=_automatic, seeds=range(25_000, 27_000), problems_per_seed=GROUP)
WARM = Section(name="warm", run=_warm, seeds=range(28_000, 28_500), problems_per_seed=GROUP)
NAMED = Section(
    name="methods",
    run=_named,
    seeds=range(30_000, 30_450),
    problems_per_seed=GROUP,
    must_solve=False,  # a method that was named is never rescued
    most_needless=1,
)
