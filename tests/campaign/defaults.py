"""`solve` with no options: alone and in batches, on NumPy and on JAX."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import qme_xp

from ..libraries import library
from .judge import judge
from .problems import GROUP, draw
from .results import Result, Section

JAX_ORDERS = (4,)  # each order is compiled anew

_solve = functools.partial(qme_xp.solve, throw=False)


def alone(seed: int, device: Any, orders: tuple[int, ...] | None = None, solve: Callable = _solve) -> Iterator[Result]:
    """`device` has `put` and `get`, which move an array to a backend and back."""
    dtype, cases = draw(seed, orders)
    for case in cases:
        solution = solve(*map(device.put, case.coefficients))
        X = device.get(solution.X)
        success = bool(device.get(solution.success))
        yield Result(seed, case.kind, dtype, len(X), "defaults", judge(case, X, success))


def in_a_batch(seed: int, device: Any, orders: tuple[int, ...] | None = None) -> Iterator[Result]:
    dtype, cases = draw(seed, orders)
    stacks = map(np.stack, zip(*(case.coefficients for case in cases), strict=True))
    solution = _solve(*map(device.put, stacks))
    for case, X, success in zip(cases, device.get(solution.X), device.get(solution.success), strict=True):
        yield Result(seed, case.kind, dtype, len(X), "defaults", judge(case, X, bool(success)))


@functools.cache
def _jitted() -> Callable:
    import jax

    return jax.jit(_solve)


# No two of these share a seed, so each has problems of its own.
JIT = Section(
    name="jit",
    run=lambda seed: alone(seed, library("jax"), JAX_ORDERS, _jitted()),
    seeds=range(1250),
    problems_per_seed=GROUP,
    must_solve=False,  # traced code has no QZ
    most_needless=0.03,
    needs_jax=True,
)
JAX = Section(
    name="jax",
    run=lambda seed: alone(seed, library("jax"), JAX_ORDERS),
    seeds=range(1250, 2500),
    problems_per_seed=GROUP,
    needs_jax=True,
)
BATCH = Section(
    name="batch",
    run=lambda seed: in_a_batch(seed, library("numpy")),
    seeds=range(2500, 13_750),
    problems_per_seed=GROUP,
)
ALONE = Section(
    name="alone",
    run=lambda seed: alone(seed, library("numpy")),
    seeds=range(13_750, 25_000),
    problems_per_seed=GROUP,
)
