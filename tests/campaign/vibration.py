"""The functions of `vibration` on the structures of `structures.py`."""

from collections.abc import Iterator

import mpmath
import numpy as np

from qme_xp import vibration

from ..roots.structures import POSINGS, Posing, Structure, Truth, draw, posings
from .judge import judge_array
from .results import Finding, Outcome, Result, Section
from .roots import backward_error, forward_error

_EPS = np.finfo(float).eps
_PROMISE = 4  # in √eps of the largest displacement
_PHASE = 32  # in eps of t
_MODE_PROMISE = 8  # in (n + 2) eps
_TIMES = np.array([0, 2.0**-12, 2.0**-6, 1 / 8, 3 / 8, 1])  # as shares of the last


def _judge_response(structure: Structure, truth: Truth, posing: Posing, rng: np.random.Generator) -> Finding:
    """More strictly than is promised: in the structure's own units, and on the displacements alone."""
    n = len(structure.M)
    x0, v0 = rng.integers(-64, 65, (2, n)) / 64
    if rng.random() < 0.5:
        # At rest where the springs are stiffest, as a static load would leave it.
        is_soft = structure.K.diagonal() < 1e4 * np.abs(structure.K.diagonal()).min()
        x0, v0 = x0 * is_soft, v0 * is_soft
    times = _TIMES * 2.0 ** rng.integers(-4, 7)
    expected, sweep = truth.motion(x0, v0, times)

    _, columns, rate = posing.units
    start = (x0 * columns, v0 * columns * rate, times / rate)
    try:
        x = vibration.response(*posing.of(structure), *start, damping="any")
    except np.linalg.LinAlgError:
        return Finding(Outcome.REFUSED)
    distance = np.abs((x / columns)[:, : expected.shape[1]] - expected).max()
    size = max(np.abs(expected).max(), np.abs(x0).max(), _EPS)
    allowed = _PROMISE * np.finfo(x.dtype).eps ** 0.5 * size + _PHASE * _EPS * sweep
    return Finding(Outcome.RIGHT if distance <= allowed else Outcome.WRONG, distance / size)


def _judge_frequency(structure: Structure, truth: Truth, posing: Posing, rng: np.random.Generator) -> Finding:
    """At a frequency that is often close to a root's, against mpmath on the matrices as they are posed."""
    M, D, K = posing.of(structure)
    rows, _, rate = posing.units
    moduli = np.abs(truth.roots[truth.roots != 0])
    near = rng.choice(moduli) if len(moduli) > 0 else 1
    omega = M.dtype.type(rate * near * (1 + rng.choice([-1, 1]) * 10 ** rng.uniform(-4, 0)))
    force = (rows * rng.standard_normal(len(M))).astype(M.dtype)
    with mpmath.workdps(300):
        s = mpmath.mpc(0, float(omega))
        Q = mpmath.matrix(M.tolist()) * s**2 + mpmath.matrix(D.tolist()) * s + mpmath.matrix(K.tolist())
        expected = np.array(mpmath.lu_solve(Q, force.tolist()).tolist(), complex).T
    x = vibration.frequency_response(M, D, K, force, omega, throw=False)
    return judge_array(x, expected, lambda: np.linalg.solve(K + 1j * omega * D - omega**2 * M, force)[None])


def _is_overdamped(structure: Structure, roots: np.ndarray, eps: float) -> bool | None:
    """Of a symmetric structure, from its roots; None if the rounding of the data may decide."""
    n = len(structure.M)
    if len(roots) < 2 * n or np.any(np.abs(roots.imag) > 1e-20 * np.abs(roots)):
        return False
    fast, slow = np.sort(roots.real)[n - 1 : n + 1]
    M, D, K = structure.coefficients
    rate = -(fast + slow) / 2 if slow == 0 else np.sqrt(fast * slow)
    sizes = rate * np.abs(M) + np.abs(D) + np.abs(K) / rate
    units = sizes.diagonal() ** -0.5
    margin = np.linalg.eigvalsh((D - rate * M - K / rate) * units * units[:, None])[0]
    return None if abs(margin) < 8 * n * eps else bool(margin > 0)


def _judge_overdamped(structure: Structure, truth: Truth, posing: Posing) -> Finding:
    """The verdict, and the modes if there are to be any."""
    problem = posing.of(structure)
    eps = np.finfo(posing.dtype).eps
    expected = _is_overdamped(structure, truth.roots, eps)
    try:
        verdict = vibration.is_overdamped(*problem)
        modes = vibration.modes(*problem, damping="over" if verdict else "any")
    except np.linalg.LinAlgError:
        return Finding(Outcome.REFUSED)
    is_right = expected in (None, verdict) and len(modes.eigenvalues) == len(truth.roots)
    is_right = is_right and backward_error(problem, *modes) <= _MODE_PROMISE * (len(structure.M) + 2) * eps
    error = forward_error(modes.eigenvalues.astype(complex), posing.units.rate * truth.roots)
    return Finding(Outcome.RIGHT if is_right and error < np.inf else Outcome.WRONG, error)


def run(seed: int) -> Iterator[Result]:
    rng = np.random.default_rng(seed)
    kind, structure = draw(rng, seed)
    truth = Truth(structure)
    n = len(structure.M)
    for posing in posings(rng, structure):
        finding = _judge_response(structure, truth, posing, rng)
        yield Result(seed, kind, posing.dtype, n, f"response, {posing.name}", finding)
        if all(np.array_equal(N, N.T) for N in posing.of(structure)):
            finding = _judge_overdamped(structure, truth, posing)
            yield Result(seed, kind, posing.dtype, n, f"modes, {posing.name}", finding)


def run_frequencies(seed: int) -> Iterator[Result]:
    rng = np.random.default_rng(seed)
    kind, structure = draw(rng, seed)
    truth = Truth(structure)
    for posing in posings(rng, structure):
        finding = _judge_frequency(structure, truth, posing, np.random.default_rng(seed))
        yield Result(seed, kind, posing.dtype, len(structure.M), f"frequency_response, {posing.name}", finding)


VIBRATION = Section(name="vibration", run=run, seeds=range(1000, 1500), problems_per_seed=POSINGS)
FREQUENCIES = VIBRATION._replace(name="frequencies", run=run_frequencies, must_solve=False)
