"""Stein's equation, and the gradients that solve it, at narrow gaps and far from normality, against mpmath."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

import qme_xp

from ..libraries import library
from ..stein.oracles import by_kronecker
from .judge import judge_array, judge_unsolvable
from .results import Finding, Result, Section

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


def _by_scipy(P: np.ndarray, R: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """The one linear system that `solve_discrete_lyapunov` solves at this order, for any Q."""
    system = np.eye(R.size, dtype=R.dtype) - np.kron(P, Q.T)
    return scipy.linalg.solve(system, R.ravel()).reshape(R.shape)


def _judge(found: np.ndarray, P: np.ndarray, R: np.ndarray, Q: np.ndarray) -> Finding:
    return judge_array(found, by_kronecker(P, R, Q), lambda: _by_scipy(P, R, Q))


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
    P, Q = P.astype(dtype), Q.astype(dtype)
    solution = qme_xp.solve_stein(P, R, Q, throw=False)
    finding = _judge(solution.X, P, R, Q) if radius < 1 else judge_unsolvable(bool(solution.success))
    yield Result(seed, f"Stein, {kind}", dtype, _ORDER, "solve_stein", finding)


def in_wild_units(seed: int, solve: Callable, call: str) -> Iterator[Result]:
    """A benign equation, in units that span most of the range of its dtype. Its X is the benign one in those units."""
    rng = np.random.default_rng(seed)
    dtype = ("float64", "float32")[seed % 2]
    bits = int(rng.uniform(0, 0.45) * np.finfo(dtype).maxexp)
    left, right = 2.0 ** rng.integers(-bits, bits + 1, (2, _ORDER, 1))
    P, Q, R = rng.standard_normal((3, _ORDER, _ORDER))
    if rng.random() < 0.3:
        P, Q = np.triu(P), np.tril(Q)
    P, Q = (M * rng.uniform(0.3, 0.99) / np.abs(np.linalg.eigvals(M)).max() for M in (P, Q))
    if rng.random() < 0.5:
        Q, right = P.T, left
    if rng.random() < 0.5:
        R = np.diag(R.diagonal() * (rng.permutation(_ORDER) < rng.integers(1, _ORDER + 1)))
    P, Q, R = (M.astype(dtype) for M in (P, Q, R))
    expected = left * by_kronecker(P, R, Q) * right.T
    given = [M.astype(dtype) for M in (left * P / left.T, left * R * right.T, Q * right.T / right)]
    finding = judge_array(np.asarray(solve(*given)), expected, lambda: _by_scipy(*given))
    yield Result(seed, "Stein, in wild units", dtype, _ORDER, call, finding)


def _eager(seed: int) -> Iterator[Result]:
    yield from stein(seed)
    yield from in_wild_units(
        seed, lambda *given: qme_xp.solve_stein(*given, throw=False).X, "solve_stein in wild units"
    )


@functools.cache
def _jitted_stein() -> Callable:
    import jax

    library("jax")
    return jax.jit(lambda *given: qme_xp.solve_stein(*given).X)


def _traced(seed: int) -> Iterator[Result]:
    return in_wild_units(seed, _jitted_stein(), "jit of solve_stein in wild units")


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
    yield Result(seed, f"gradient, {kind}", "float64", _ORDER, "jit of grad", _judge(found, P.T, -G, X.T))


STEIN = Section(name="stein", run=_eager, seeds=range(2000), problems_per_seed=2, must_solve=False)
TRACED_STEIN = Section(name="stein-jit", run=_traced, seeds=range(2000), must_solve=False, needs_jax=True)
GRADIENTS = Section(
    name="gradients", run=gradient, seeds=range(2000), must_solve=False, most_needless=0.06, needs_jax=True
)
