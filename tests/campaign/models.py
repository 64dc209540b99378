"""Chains of New Keynesian economies in wild units, whose verdict and impact are known in closed form.

So are the variances of models that have unit roots beside stationary variables.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from qme_xp import dsge
from qme_xp.dsge import Verdict

from ..dsge.oracles import economies, impact, in_units, keynesian, with_trends
from ..reference import companion
from .judge import error_in_norm, judge_error, or_nan, promise
from .results import Finding, Outcome, Result, Section

_VERDICTS = {
    "model": Verdict.DETERMINATE,
    "model with unit roots": Verdict.DETERMINATE,
    "model at the edge of determinacy": Verdict.DETERMINATE,
    "indeterminate model": Verdict.INDETERMINATE,
    "explosive model": Verdict.NO_STABLE_SOLUTION,
    "redundant model": Verdict.RANK_FAILURE,
}


def verdicts(seed: int) -> Iterator[Result]:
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
    given = (*in_units(model, rows, columns), rows * np.eye(n)[3])
    found = dsge.solve(*given, throw=False)

    def judged(verdict: Verdict, P: np.ndarray, Q: np.ndarray) -> Finding:
        if verdict == Verdict.UNDECIDED:
            return Finding(Outcome.REFUSED)
        if verdict != _VERDICTS[kind]:
            return Finding(Outcome.WRONG)
        if verdict != Verdict.DETERMINATE:
            return Finding(Outcome.RIGHTLY_REFUSED)
        expected = _response(phis if contagion == 0 else phis[:1], rhos[0], trade)
        Q = columns * Q
        P = columns * P[:, 3] / columns[3] / rhos[0]  # the shock's own lag acts as rho times the shock
        errors = [np.linalg.norm(v[: len(expected)] - expected) / np.linalg.norm(expected) for v in (P, Q)]
        return judge_error(max(errors), promise("float64"))

    by_qz = or_nan(lambda: judged(*_by_qz(*given)).outcome)
    scipy_solves = by_qz in (Outcome.RIGHT, Outcome.RIGHTLY_REFUSED)
    finding = judged(found.verdict, found.P, found.Q)._replace(scipy_solves=scipy_solves)
    yield Result(seed, kind, "float64", n, "dsge.solve", finding)


def _response(phis: np.ndarray, rho: float, trade: float) -> np.ndarray:
    """To the first economy's shock. Each of the others feels the output of the one before as such a shock."""
    response = np.array([impact(phi, rho) for phi in phis])
    demand = np.cumprod(np.r_[1, trade * response[:-1, 0]])
    response[1:, 3] = 0
    return (demand[:, None] * response).ravel()


def _by_qz(lead: np.ndarray, current: np.ndarray, lag: np.ndarray, shock: np.ndarray) -> tuple[Verdict, ...]:
    """The verdict, P and Q, by Klein's method."""
    n = len(lead)

    def is_stable(alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
        return np.abs(alpha) <= (1 + 1e-6) * np.abs(beta)

    _, _, alpha, beta, _, Z = scipy.linalg.ordqz(*companion(lead, current, lag), sort=is_stable)
    stable = is_stable(alpha, beta).sum()
    if stable != n:
        return Verdict.INDETERMINATE if stable > n else Verdict.NO_STABLE_SOLUTION, None, None
    P = np.linalg.solve(Z[:n, :n].T, Z[n:, :n].T).T
    return Verdict.DETERMINATE, P, -np.linalg.solve(lead @ P + current, shock)


def variances(seed: int) -> Iterator[Result]:
    """Each finite variance is held to the promise in natural units. SciPy gets the stationary ones by a long sum."""
    rng = np.random.default_rng(seed)
    model, shock, expected = with_trends(rng)
    n = len(shock)
    bits = rng.choice([0, 5, 10])
    rows, columns = 2.0 ** rng.uniform(-bits, bits, (2, n))
    given = (*in_units(model, rows, columns), rows[:, None] * shock)
    is_finite = np.isfinite(expected)

    def error_of(found: np.ndarray) -> float:
        return error_in_norm((found * columns**2)[is_finite], expected[is_finite])

    def by_scipy() -> float:
        _, P, Q = _by_qz(*given)
        if P is None:
            return np.nan
        return error_of(sum(np.sum((np.linalg.matrix_power(P, t) @ Q) ** 2, axis=1) for t in range(200)))

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "variances are NaN")
        found = dsge.solve(*given, throw=False).covariance().diagonal()
    if np.any(found < 0) or np.any(np.isfinite(found[~is_finite])):
        finding = Finding(Outcome.WRONG)
    elif np.isnan(found).any():
        finding = Finding(Outcome.REFUSED)
    else:
        finding = judge_error(error_of(found), promise("float64"))
    finding = finding._replace(scipy_solves=bool(or_nan(by_scipy) <= promise("float64")))
    yield Result(seed, "variances beside unit roots", "float64", n, "Model.covariance", finding)


def run(seed: int) -> Iterator[Result]:
    yield from verdicts(seed)
    yield from variances(seed)


MODELS = Section(name="models", run=run, seeds=range(2400), problems_per_seed=2, must_solve=False)
