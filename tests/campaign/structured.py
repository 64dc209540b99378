"""Dense problems large enough for the solver to look for symmetry, from n = 32, and for low rank, from 96."""

from collections.abc import Iterator

import numpy as np

import qme_xp

from ..solvent import planted
from .dual import judge_both
from .judge import judge
from .results import Result, Section, describe

# The kinds with a step of their own come up more often.
_KINDS = ("hermitian", "hermitian", "zero columns", "low rank", *planted.SOLVABLE, *planted.UNSOLVABLE)
_ORDERS = (40, 64, 96, 128)
_SHARES = (0.5, 0.2, 0.25, 0.05)
_VARIANTS = ({}, {}, {"tol": 1e-6}, {"tol": 1e-2}, {"precision": "mixed"}, {"assume": "hermitian"}, {"dual": True})


def _run(seed: int) -> Iterator[Result]:
    rng = np.random.default_rng(seed)
    kind = _KINDS[seed % len(_KINDS)]
    options = _VARIANTS[seed % len(_VARIANTS)]
    dtype = str(rng.choice(planted.DTYPES))
    n = int(rng.choice(_ORDERS, p=_SHARES))
    case = planted.case(seed, kind, n, dtype)
    solution = qme_xp.solve(*case.coefficients, throw=False, **options)
    if "dual" in options:
        finding = judge_both(case, solution)
    else:
        finding = judge(case, solution.X, bool(solution.success), options.get("tol"))
    yield Result(seed, kind, dtype, n, describe(options), finding)


STRUCTURED = Section(name="structured", run=_run, seeds=range(50_000, 50_273))
