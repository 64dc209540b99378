"""The check of a free response.

The true motion has the Laplace transform Q(s)⁻¹ ((s M + D) x₀ + M v₀), which takes one linear solve and no modes. Its
difference from the proposal's transform is a mean of the error, weighted by exp(−s t). Such means are taken over
windows of every length, and at the frequencies at which the system rings. What the transform cannot see is the rounding
of the exponentials, so they are evaluated a second time, with other roundings.
"""

import math
from typing import NamedTuple

import numpy as np

from qme_backends import HOST

from .._batch import PROMISE
from .._linalg import EPS, dot, exact_product, ldexp
from .._roots import Quadratic, condition_at
from ._motion import Motion, Samples

PHASE = 32  # the promise leaves out what a change of t by this many eps does to each mode
LOOSEST_PHASE = 2.0**-10  # but not more than this share of the motion
_RESERVE = 8  # an error may peak at this many times its mean, or its second evaluation
_WINDOW_RATIO = 8  # between the lengths of neighbouring windows
_SAMPLES_PER_WINDOW = 4  # of the motion, for its size
_RINGING = 4  # radians within its lifetime, beyond which a mode averages out of every plain window
_TUNED_WINDOWS = 12  # each costs a factorisation
_DETUNING = 0.75  # a factor on Z that changes every rounding, and that one on t undoes
_IMPULSE_ROUNDING = 256  # in eps: what taking differences leaves of the impulses at t = 0


class Start(NamedTuple):
    """The problem whose solution a motion claims to be."""

    system: Quadratic
    x0: np.ndarray
    v0: np.ndarray
    roots: np.ndarray  # the finite ones, which only place the windows
    chain: int  # the length of the longest Jordan chain at infinity
    units: np.ndarray  # of each unknown, as the caller measures it


class Response(NamedTuple):
    """The check's verdict on a motion."""

    x: np.ndarray  # a column for each time, in the caller's units
    size: float  # the largest displacement up to the last time
    error: float  # as far as it was measured, over the size
    is_accepted: bool


class _Window(NamedTuple):
    """The weight exp(−point t), which dies away over a time 1 / decay relative to the fastest growth."""

    point: complex
    decay: float


def judge_motion(start: Start, motion: Motion, nudged: Motion, times: np.ndarray, eps: float) -> Response:
    """At times t ≥ 0, the last of them not zero. `nudged` has its weights changed by as much as rounding may have."""
    horizon = float(times.max())
    lengths = _window_lengths(start.roots, horizon)
    between = np.geomspace(lengths[-1], horizon, _SAMPLES_PER_WINDOW * len(lengths))
    moments = np.r_[times, 0, between]
    samples = _sample(start, motion, moments)
    x = samples.x[:, : len(times)]
    sizes = np.abs(samples.x).max(axis=0)
    size = sizes.max()
    growth = max(0.0, start.roots.real.max(initial=0))
    # A transform is a mean only to the right of all its poles.
    if not np.isfinite(size) or (_growth_of(motion) - growth) * horizon > 1:
        return Response(x, size, math.inf, is_accepted=False)

    detuned = nudged._replace(rates=_DETUNING * nudged.rates, Z=_DETUNING * nudged.Z)
    rounding = np.abs(_sample(start, detuned, times / _DETUNING).x - x).max()
    size_without_growth = (sizes * np.exp(-growth * moments)).max()
    mean = _largest_mean_error(start, motion, _windows(start.roots, lengths, growth))
    phase = EPS * (samples.speed.max(axis=0) * moments).max()

    jump = 0.0
    if start.chain <= 1:  # nothing constrains the displacement, so it is continuous
        x0 = start.units * start.x0
        at_zero = samples.x[:, len(times)]
        jump = np.abs(at_zero - x0).max() * _lingering(times, fastest=lengths[-1])
        x = np.where(times == 0, x0[:, None], x)

    shares = [_share(rounding, size), _share(mean, size_without_growth), _share(phase, size), _share(jump, size)]
    error = float(np.max(shares))
    allowed = PROMISE * math.sqrt(eps) + min(PHASE * _share(phase, size), LOOSEST_PHASE)
    return Response(x, size, error, is_accepted=bool(_RESERVE * error <= allowed))


def _lingering(times: np.ndarray, fastest: float) -> float:
    """How much of a jump at the start is left at the first later time.

    It is too brief for any window. It comes from a mass of the size of rounding, and dies with the fastest modes.
    """
    return math.exp(-times[times > 0].min() / (_WINDOW_RATIO * fastest))


def _growth_of(motion: Motion) -> float:
    return float(np.r_[motion.rates, HOST.eigvals(motion.Z)].real.max())


def _share(part: float, whole: float) -> float:
    return 0.0 if part == 0 else float(np.float64(part) / whole)


def _sample(start: Start, motion: Motion, times: np.ndarray) -> Samples:
    x, speed = motion.sample(times)
    return Samples(start.units[:, None] * x, start.units[:, None] * speed)


def _window_lengths(roots: np.ndarray, horizon: float) -> np.ndarray:
    """From the last time down to that of the fastest mode."""
    span = max(1.0, min(horizon * np.abs(roots).max(initial=0), np.finfo(float).max))
    count = 1 + math.ceil(math.log(span, _WINDOW_RATIO))
    return horizon / float(_WINDOW_RATIO) ** np.arange(count)


def _windows(roots: np.ndarray, lengths: np.ndarray, growth: float) -> list[_Window]:
    plain = [_Window(growth + 1 / length, 1 / length) for length in lengths]
    decays = np.maximum(1 / lengths[0], growth - roots.real)
    ringing = np.flatnonzero(roots.imag > _RINGING * decays)
    if len(ringing) > _TUNED_WINDOWS:
        # The slowest modes carry most of a motion, and rounding harms them most.
        places = np.geomspace(1, len(ringing), _TUNED_WINDOWS).astype(int) - 1
        ringing = ringing[np.unique(places)]
    return plain + [_Window(complex(growth + decays[k], roots[k].imag), decays[k]) for k in ringing]


def _largest_mean_error(start: Start, motion: Motion, windows: list[_Window]) -> float:
    # A start that breaks a constraint causes impulses, whose transform is a polynomial. Differences remove it.
    order = max(0, start.chain - 2)
    stencil = np.array([(-1) ** k * math.comb(order, k) for k in range(order + 1)])
    means = []
    for window in windows:
        if condition_at(start.system, window.point) * EPS > 1:
            continue  # the rounding of the coefficients decides the motion over so long a time
        points = window.point + window.decay * np.arange(order + 1)
        errors = start.units[:, None] * np.array([_error_of_transform(start, motion, s) for s in points.tolist()]).T
        difference = np.abs(dot(errors, stencil)).max()
        noise = _IMPULSE_ROUNDING * EPS * (dot(np.abs(errors), np.abs(stencil))).max()
        means.append((difference - noise) * window.decay * (order + 1))
    return float(np.max([0, *means])) if len(means) > 0 else math.inf


def _error_of_transform(start: Start, motion: Motion, s: complex) -> np.ndarray:
    """The true transform less that of the motion. Its residual is exact, and its rigid part feels no K."""
    M, D, K = start.system.coefficients
    _, scale = math.frexp(abs(s))
    local = start.system.at(scale)
    solve = HOST.factor(local.evaluate(complex(s) * 2.0**-scale))

    def correction(residual: np.ndarray) -> np.ndarray:
        return ldexp(solve(ldexp(residual, local.scaling.rows)[:, None])[:, 0], local.scaling.columns)

    def force(velocity: np.ndarray, acceleration: np.ndarray, deflection: np.ndarray) -> np.ndarray:
        terms = [(N, np.c_[x.real, x.imag]) for N, x in ((M, acceleration), (D, velocity), (K, deflection))]
        return dot(exact_product(HOST, np.zeros((len(M), 2)), terms), np.array([1, 1j]))

    try:
        rigid, rest = motion.transform(s)
    except np.linalg.LinAlgError:
        return np.full(len(M), np.nan)
    velocity = s * (rigid + rest) - start.x0
    residual = -force(velocity, s * velocity - start.v0, rest)
    error = correction(residual)
    if start.chain > 2:
        # The impulses are in it, and they are not small.
        error += correction(residual - force(s * error, s * s * error, error))
    return error
