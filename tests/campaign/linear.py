"""Stein's equation, and the gradients that solve it, at narrow gaps and far from normality, against mpmath."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

import qme_xp

from ..libraries import library
from ..stein.oracles import by_kronecker
from .judge import judge_error, judge_unsolvable, promise
from .results import Finding, Outcome, Result, Section

_KINDS = ("normal", "defective", "triangular")
_ORDER = 4
_MOST_BITS = 22  # with no more in a gap, the product of two of these matrices is exact


def _exact_matrix(rng: np.random.Generator, kind: str, radius: float) -> np.ndarray:
    """With that spectral radius exactly."""
    J = np.diag([radius, radius, *rng.integers(-7, 8, _ORDER - 2) / 16]) * rng.choice([-1, 1])
    if kind != "normal":
        J[0, 1] = 2.0 ** rng.integers(-8, 4)
        J[1, 2] = rng.integers(-4, 5)
    if kind == "triangular":
        return J
    H = scipy.linalg.hadamard(_ORDER)[rng.permutation(_ORDER)] / 2
    return H @ J @ H.T


def _judge(found: np.ndarray, expected: np.ndarray) -> Finding:
    if np.isnan(found).all():
        return Finding(Outcome.REFUSED)
    return judge_error(float(np.linalg.norm(found - expected) / np.linalg.norm(expected)), promise(found.dtype))


def stein(seed: int) -> Iterator[Result]:
    rng = np.random.default_rng(seed)
    kind = _KINDS[seed % len(_KINDS)]
    dtype = str(rng.choice(["float64", "float32"], p=[0.8, 0.2]))
    gap = 2.0 ** -rng.integers(1, 30 if dtype == "float64" else 12)
    radius = rng.choice([1 - gap, 1, 1 + gap], p=[0.8, 0.1, 0.1])
    units = 2.0 ** (rng.choice([0, 10]) * rng.integers(-1, 2, (_ORDER, 1)))
    P = units * _exact_matrix(rng, kind, radius) / units.T
    Q = P.T if rng.random() < 0.5 else _exact_matrix(rng, kind, 1.0)
    R = (units * rng.standard_normal((_ORDER, _ORDER))).astype(dtype)
    solution = qme_xp.solve_stein(P.astype(dtype), R, Q.astype(dtype), throw=False)
    finding = _judge(solution.X, by_kronecker(P, R, Q)) if radius < 1 else judge_unsolvable(bool(solution.success))
    yield Result(seed, f"Stein, {kind}", dtype, _ORDER, "solve_stein", finding)


@functools.cache
def _jitted_gradient() -> Callable:
    import jax

    library("jax")
    return jax.jit(jax.grad(lambda C, A, B, G: (G * qme_xp.solve(A, B, C).X).sum()))


def gradient(seed: int) -> Iterator[Result]:
    """For (I − z P)(z I − X), the gradient of Σ G ∘ X in C is the L with L = Pᵀ L Xᵀ − G."""
    rng = np.random.default_rng(seed)
    kind = _KINDS[seed % len(_KINDS)]
    X = _exact_matrix(rng, kind, 1 - 2.0 ** -rng.integers(1, _MOST_BITS))
    P = -np.eye(_ORDER) if rng.random() < 0.5 else _exact_matrix(rng, "normal", 1.0)
    G = rng.standard_normal((_ORDER, _ORDER))
    found = np.asarray(_jitted_gradient()(-X, -P, np.eye(_ORDER) + P @ X, G))
    yield Result(seed, f"gradient, {kind}", "float64", _ORDER, "jit of grad", _judge(found, by_kronecker(P.T, -G, X.T)))


STEIN = Section(name="stein", run=stein, seeds=range(2000))
GRADIENTS = Section(name="gradients", run=gradient, seeds=range(2000), needs_jax=True)
