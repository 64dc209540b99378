"""Chains of New Keynesian economies in wild units, whose verdict and impact are known in closed form."""

from collections.abc import Iterator

import numpy as np

from qme_xp import dsge
from qme_xp.dsge import Verdict

from ..dsge.oracles import economies, impact, in_units, keynesian
from .judge import judge_error, promise
from .results import Finding, Outcome, Result, Section

_VERDICTS = {
    "model": Verdict.DETERMINATE,
    "model with unit roots": Verdict.DETERMINATE,
    "model at the edge of determinacy": Verdict.DETERMINATE,
    "indeterminate model": Verdict.INDETERMINATE,
    "explosive model": Verdict.NO_STABLE_SOLUTION,
    "redundant model": Verdict.RANK_FAILURE,
}


def run(seed: int) -> Iterator[Result]:
    rng = np.random.default_rng(seed)
    kind = list(_VERDICTS)[seed % len(_VERDICTS)]
    count = int(rng.choice([1, 2, 3, 6, 12]))
    phis = rng.uniform(1.1, 3, count)
    rhos = rng.uniform(-0.9, 0.99, count)
    odd_one = rng.integers(count)
    if kind == "model with unit roots":
        rhos[:] = 1
    elif kind == "model at the edge of determinacy":
        phis[odd_one] = 1 + 10 ** rng.uniform(-5, -1)
    elif kind == "indeterminate model":
        phis[odd_one] = 1 - 10 ** rng.uniform(-5, 0)
    elif kind == "explosive model":
        rhos[odd_one] = 1 + 10 ** rng.uniform(-5, 0)
    trade = rng.choice([0, 0.2])
    contagion = 0.1 if trade == 0 else 0
    model = economies(list(map(keynesian, phis, rhos)), trade=trade, contagion=contagion)
    n = 4 * count
    if kind == "redundant model":
        copy, original = rng.choice(n, 2, replace=False)
        for M in model:
            M[copy] = M[original]

    bits = rng.choice([0, 10, 26, 50])
    rows, columns = 2.0 ** rng.uniform(-bits, bits, (2, n))
    found = dsge.solve(*in_units(model, rows, columns), rows * np.eye(n)[3], throw=False)

    if found.verdict == Verdict.UNDECIDED:
        finding = Finding(Outcome.REFUSED)
    elif found.verdict != _VERDICTS[kind]:
        finding = Finding(Outcome.WRONG)
    elif not found.success:
        finding = Finding(Outcome.RIGHTLY_REFUSED)
    else:
        expected = _response(phis if contagion == 0 else phis[:1], rhos[0], trade)
        Q = columns * found.Q
        P = columns * found.P[:, 3] / columns[3] / rhos[0]  # the shock's own lag acts as rho times the shock
        errors = [np.linalg.norm(v[: len(expected)] - expected) / np.linalg.norm(expected) for v in (P, Q)]
        finding = judge_error(max(errors), promise("float64"))
    yield Result(seed, kind, "float64", n, "dsge.solve", finding)


def _response(phis: np.ndarray, rho: float, trade: float) -> np.ndarray:
    """To the first economy's shock. Each of the others feels the output of the one before as such a shock."""
    response = np.array([impact(phi, rho) for phi in phis])
    demand = np.cumprod(np.r_[1, trade * response[:-1, 0]])
    response[1:, 3] = 0
    return (demand[:, None] * response).ravel()


MODELS = Section(name="models", run=run, seeds=range(2400))
