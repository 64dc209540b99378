"""The banded families, through `solve_banded` and through plain `solve`."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

import qme_xp

from ..banded import oracles as bands
from .judge import judge_error, judge_refusal, judge_unsolvable, promise, qz_solves
from .results import Finding, Outcome, Result, Section

_DTYPES = ("float64", "float32", "complex128", "complex64")
_DTYPE_SHARES = (0.5, 0.25, 0.15, 0.1)
_ORDERS = (150, 402, 1002, 4002)
_ORDER_SHARES = (0.3, 0.4, 0.2, 0.1)
_TOLS = (None, 1e-6, 1e-3)
# Wide enough for nearly every solvent here that decays.
_MAX_BANDWIDTH = 96
# `solve` looks for a band from n = 400. Its refusals end in QZ, which takes seconds even here.
_PLAIN_ORDER = 402
_ONE_WAY_SEEDS = range(55_120, 55_144)
_REFERENCE_NOISE = 2e-15  # of the largest entry of a solvent that comes from eigenvectors


def _draw(seed: int, n: int | None = None) -> bands.Case:
    rng = np.random.default_rng([seed, 1])  # apart from the family's own numbers
    kind = "one-way chain" if seed in _ONE_WAY_SEEDS else bands.KINDS[seed % len(bands.KINDS)]
    dtype = str(rng.choice(_DTYPES, p=_DTYPE_SHARES))
    if n is None:
        n = int(rng.choice(_ORDERS, p=_ORDER_SHARES))
    return bands.case(seed, kind, n, dtype)


def _judge(case: bands.Case, solution: qme_xp.Solution, tol: float | None) -> Finding:
    if case.solvent is None:
        return judge_unsolvable(bool(solution.success))
    if not solution.success:
        return Finding(Outcome.REFUSED)
    return judge_error(case.error(solution.X), promise(case.coefficients[0].dtype, tol))


def _decays(case: bands.Case, tol: float | None) -> bool:
    """Whether X is negligible in norm beyond the widest band, in the caller's order or in Cuthill and McKee's."""
    X = case.solvent.tocoo()
    links = sum(abs(M) + abs(M.T) for M in case.coefficients).tocsr()
    sizes = np.abs(X.data)
    sizes[sizes < _REFERENCE_NOISE * sizes.max()] = 0
    negligible = max(np.finfo(links.dtype).eps, 0 if tol is None else tol) * np.bincount(X.row, sizes).max()
    for places in (np.arange(X.shape[0]), np.argsort(reverse_cuthill_mckee(links, symmetric_mode=True))):
        is_outside = np.abs(places[X.row] - places[X.col]) > _MAX_BANDWIDTH
        if np.bincount(X.row, sizes * is_outside).max() <= negligible:
            return True
    return False


def _result(seed: int, case: bands.Case, call: str, finding: Finding) -> Result:
    A = case.coefficients[0]
    return Result(seed, case.kind, A.dtype.name, A.shape[0], call, finding)


def by_solve_banded(seed: int, n: int | None = None) -> Iterator[Result]:
    """An X that does not decay is rightly refused. Where QZ is too slow to run, only a refusal counts."""
    case = _draw(seed, n)
    by_qz = cache(lambda: qz_solves(case.dense()))
    for tol in _TOLS:
        solution = qme_xp.solve_banded(*case.coefficients, tol=tol, max_bandwidth=_MAX_BANDWIDTH, throw=False)
        finding = _judge(case, solution, tol)
        if case.solvent is not None and _decays(case, tol):
            is_small = case.solvent.shape[0] <= _PLAIN_ORDER
            finding = finding._replace(scipy_solves=by_qz() if is_small else not solution.success)
        yield _result(seed, case, f"tol={tol}", finding)


def _by_solve(seed: int) -> Iterator[Result]:
    case = _draw(seed, _PLAIN_ORDER)
    turn = seed // len(bands.KINDS)  # each family gets every form of input and every tolerance in turn
    tol = _TOLS[turn % len(_TOLS)]
    if turn % 2:
        form = "sparse"
        coefficients = case.coefficients
    else:
        form = "dense"
        coefficients = tuple(M.toarray() for M in case.coefficients)
    solution = qme_xp.solve(*coefficients, tol=tol, throw=False)
    finding = _judge(case, solution, tol)
    if finding.outcome is Outcome.REFUSED:
        finding = judge_refusal(case.dense())
    elif case.solvent is not None:
        finding = finding._replace(scipy_solves=qz_solves(case.dense()))
    yield _result(seed, case, f"{form} input, tol={tol}", finding)


SOLVE_BANDED = Section(
    name="solve-banded",
    run=by_solve_banded,
    seeds=range(55_000, _ONE_WAY_SEEDS.stop),
    problems_per_seed=len(_TOLS),
    must_solve=False,
)
PLAIN = Section(name="band", run=_by_solve, seeds=range(60_000, 60_060))
