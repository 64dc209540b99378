"""The other solvers, each as a function of (A, B, C) that returns X."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse.linalg


def geconpy_kernels() -> dict[str, Callable[..., np.ndarray]]:
    """gEconpy's two cyclic reductions, at its own settings; none where it is not installed."""
    try:
        from gEconpy.solvers.cycle_reduction import _cycle_reduction_core, cycle_reduction_numpy
    except ImportError:
        return {}

    def wrap(kernel: Callable) -> Callable[..., np.ndarray]:
        def run(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
            if B.ndim == 2:
                return kernel(C, B, A, 100, 1e-9)[0]
            return np.stack([kernel(c, b, a, 100, 1e-9)[0] for a, b, c in zip(A, B, C, strict=True)])

        return run

    return {"gEconpy NumPy": wrap(cycle_reduction_numpy), "gEconpy numba": wrap(_cycle_reduction_core)}


def plain_loop(A: Any, B: Any, C: Any) -> Any:
    """Cyclic reduction as a JAX user would write it: one loop, with one solve and one product a step, and no check."""
    import jax
    import jax.numpy as jnp

    n = len(B)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        A, B, C, H = state
        products = jnp.concatenate([A, C]) @ jnp.linalg.solve(B, jnp.concatenate([A, C], axis=1))
        AWC = products[:n, n:]
        return -products[:n, :n], B - AWC - products[n:, :n], -products[n:, n:], H - AWC

    def is_going(state: tuple[Any, ...]) -> Any:
        A, _, C, _ = state
        return jnp.abs(A).max() * jnp.abs(C).max() > 1e-16

    *_, H = jax.lax.while_loop(is_going, step, (A, B, C, B))
    return -jnp.linalg.solve(H, C)


def plain_loop_with_gradient() -> Callable[..., Any]:
    """The plain loop with an implicit gradient, whose Stein equation is summed by doubling, with no check."""
    import jax
    import jax.numpy as jnp

    def forward(A: Any, B: Any, C: Any) -> tuple[Any, ...]:
        X = plain_loop(A, B, C)
        return X, (A, B, X)

    def double(state: tuple[Any, ...]) -> tuple[Any, ...]:
        P, Q, D = state
        return P @ P, Q @ Q, D + P @ D @ Q

    def is_going(state: tuple[Any, ...]) -> Any:
        P, Q, _ = state
        return jnp.abs(P).max() * jnp.abs(Q).max() > 1e-16

    def backward(saved: tuple[Any, ...], G: Any) -> tuple[Any, ...]:
        """With W = A X + B, the gradient for C solves Wᵀ D + Aᵀ D Xᵀ = −G."""
        A, B, X = saved
        P, F = jnp.split(-jnp.linalg.solve((A @ X + B).T, jnp.concatenate([A.T, G], axis=1)), 2, axis=1)
        *_, D = jax.lax.while_loop(is_going, double, (P, X.T, F))
        return D @ X.T @ X.T, D @ X.T, D

    solve = jax.custom_vjp(plain_loop)
    solve.defvjp(forward, backward)
    return solve


def shift_invert(A: Any, B: Any, C: Any, count: int) -> np.ndarray:
    """The roots nearest to zero of a sparse problem, by SciPy's LU and ARPACK at their defaults, with no check."""
    n = B.shape[0]
    solve = scipy.sparse.linalg.splu(C.tocsc()).solve
    operator = scipy.sparse.linalg.LinearOperator(
        (2 * n, 2 * n), lambda state: np.r_[-solve(B @ state[:n] + A @ state[n:]), state[:n]], dtype=C.dtype
    )
    values, _ = scipy.sparse.linalg.eigs(operator, count)
    return 1 / values


def sancho_rubio(H0: np.ndarray, H1: np.ndarray, z: complex) -> np.ndarray:
    """The surface Green's function by plain decimation, run until the hoppings are below rounding."""
    surface = bulk = z * np.eye(len(H0)) - H0
    forward, backward = H1 + 0j, H1.conj().T + 0j
    while np.abs(forward).max() * np.abs(backward).max() > 1e-16:
        g = np.linalg.inv(bulk)
        first, second = g @ forward, g @ backward
        there, back = forward @ second, backward @ first
        surface, bulk, forward, backward = surface - there, bulk - there - back, forward @ first, backward @ second
    return np.linalg.inv(surface)


def algorithm_3_1(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
    """The paper's algorithm in plain NumPy, with its stopping rule."""
    identity, norm = np.eye(len(B)), lambda M: np.linalg.norm(M, np.inf)
    X = E = -np.linalg.solve(B, C)
    Y = F = -np.linalg.solve(B, A)
    for _ in range(50):
        U, V = E @ np.linalg.inv(identity - Y @ X), F @ np.linalg.inv(identity - X @ Y)
        E, F, X, Y = U @ E, V @ F, X + V @ X @ E, Y + U @ Y @ F
        if norm((A @ X + B) @ X + C) < 1e-14 * (norm(X) * (norm(A) * norm(X) + norm(B)) + norm(C)):
            break
    return X
