"""Damped vibration, ``M x'' + D x' + K x = 0``.

An overdamped system is solved by the two solvents of ``M X² + D X + K = 0``: the minimal solvent X carries the n slow
modes, and the inverse of the dual solvent Y the n fast ones. Any other needs ``damping="any"``, and is solved from its
roots on the host. M, D and K are real, in any form that `qme_xp.solve` takes, one system at a time.
"""

import math
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from .._api import arguments
from .._api.certify import certify
from .._api.inputs import as_numbers, common_backend, convert, prepare, require_concrete, require_finite, require_real
from .._engine import Options, solve_equation
from .._equation.results import Solution, SolveError, Status
from .._linalg.dtypes import epsilon, is_complex
from .._linalg.probes import is_hermitian
from . import _damped as damped
from ._exponential import propagate

__all__ = ["Modes", "NotOverdampedError", "is_overdamped", "modes", "response"]

_DAMPINGS = ("over", "any")


class Modes(NamedTuple):
    """The 2n solutions of ``(M λ² + D λ + K) x = 0``.

    Attributes
    ----------
    eigenvalues : (2n,) array
        Ascending, so the fastest decay comes first.
    eigenvectors : (n, 2n) array
        Columns of unit length.
    """

    eigenvalues: Array
    eigenvectors: Array


class NotOverdampedError(SolveError):
    """The system oscillates, grows, or has slow and fast modes that do not separate."""


def modes(M: Any, D: Any, K: Any, *, damping: str = "over") -> Modes:
    """All 2n modes of an overdamped system, or with ``damping="any"`` the finite ones of any system.

    They are real for a symmetric overdamped system. Complex ones are ordered by their real parts, and then by
    their imaginary parts. A singular M leaves fewer than 2n.

    Raises
    ------
    NotOverdampedError
        If `damping` is ``"over"`` and `is_overdamped` is false.

    Examples
    --------
    >>> modes(1, 5, 4).eigenvalues
    array([-4., -1.])
    """
    be, system = _prepare(M, D, K)
    if arguments.choice("damping", damping, _DAMPINGS) == "over":
        return _analyse(be, *system)[1]
    with be.scope():
        return Modes(*map(be.asarray, damped.finite_modes(*map(be.to_host, system))))


def is_overdamped(M: Any, D: Any, K: Any) -> bool:
    """Whether n slow modes are separated from n fast ones, and none of them swings or grows.

    For a symmetric system that means M > 0, D > 0, K ≥ 0 and ``(xᵀDx)² > 4 (xᵀMx)(xᵀKx)`` for every x ≠ 0.
    A nonsymmetric one must have both solvents, and either real nonpositive roots or, in some unit of time, the
    hypotheses of `qme_xp.certify`. Critical damping is not overdamping.
    """
    be, system = _prepare(M, D, K)
    try:
        _analyse(be, *system, explain=False)
    except NotOverdampedError:
        return False
    return True


def response(M: Any, D: Any, K: Any, x0: Any, v0: Any, t: Any, *, damping: str = "over") -> Array:
    """The free response x(t) of an overdamped system, or with ``damping="any"`` of any, of shape ``(len(t), n)``.

    `x0` and `v0` are the displacement and velocity at time zero: vectors, or one number for every mass.
    A degree of freedom with no mass takes at once the state that the others force on it.

    Raises
    ------
    NotOverdampedError
        If `damping` is ``"over"`` and `is_overdamped` is false.
    """
    others = {name: as_numbers(name, value) for name, value in {"x0": x0, "v0": v0, "t": t}.items()}
    be, system = _prepare(M, D, K, **others)
    xp, mul, n = be.xp, be.matmul, system[0].shape[0]
    with be.scope():
        x0, v0, t = (_vector(be, name, value, system[0], None if name == "t" else n) for name, value in others.items())
        if arguments.choice("damping", damping, _DAMPINGS) == "any":
            Z, state, shapes = map(be.asarray, damped.first_order(*map(be.to_host, (*system, x0, v0))))
            parts = [(Z, state)]
        else:
            X, Y, shapes = *_analyse(be, *system)[0][:2], None
            # x = exp(X t) slow + exp(Y⁻¹ t) fast, where slow + fast = x0 and X slow + Y⁻¹ fast = v0.
            fast = be.factor(be.eye(n, X.dtype) - mul(Y, X))(mul(Y, v0[:, None] - mul(X, x0[:, None])))
            parts = [(X, x0[:, None] - fast), (be.inv(Y), fast)]
        x = sum(propagate(be, Z, part, xp.maximum(t, 0.0)) for Z, part in parts)
        if bool(xp.any(t < 0)):
            x = xp.where(t < 0, sum(propagate(be, -Z, part, xp.maximum(-t, 0.0)) for Z, part in parts), x)
        return xp.matrix_transpose(x if shapes is None else mul(shapes, x))


def _prepare(M: Any, D: Any, K: Any, **others: Any) -> tuple[Backend, list[Array]]:
    system = {name: as_numbers(name, value) for name, value in {"M": M, "D": D, "K": K}.items()}
    require_real({**system, **others})
    # A system given by three numbers takes its order from the initial state.
    lengths = [shape[0] for name in ("x0", "v0") if (shape := getattr(others.get(name), "shape", ()))]
    operands = prepare(system, common_backend({**system, **others}), default_order=max([1, *lengths]))
    if operands.batch:
        raise ValueError(f"vibration takes one system at a time, but M, D and K have batch shape {operands.batch}")
    be, matrices = operands.be, operands.dense()
    require_concrete(be, "vibration", *matrices, *others.values())
    require_finite(be, dict(zip(system, matrices, strict=True)))
    return be, matrices


def _vector(be: Backend, name: str, value: Any, like: Array, length: int | None) -> Array:
    vector = convert(be, value, "float32" if epsilon(be, like) > 1e-10 else "float64")
    if vector.ndim > 1 or (vector.ndim and length and vector.shape[0] != length):
        wanted = f"have shape ({length},)" if length else "be 1-D"
        raise ValueError(f"{name} must {wanted} or be a number; got shape {tuple(vector.shape)}")
    require_finite(be, {name: vector})
    return vector if vector.ndim else be.xp.broadcast_to(vector, (length or 1,))


def _analyse(be: Backend, M: Array, D: Array, K: Array, *, explain: bool = True) -> tuple[Solution, Modes]:
    """The solvents and the modes, or else the reason why the system is not overdamped."""
    xp = be.xp
    with be.scope():
        solution = solve_equation(be, Options(dual=True, may_use_host=M.shape[0] <= 100), M, D, K).solution

    def require(condition: Any, reason: str) -> None:
        if not bool(condition):
            found = damped.describe(*map(be.to_host, (M, D, K))) if explain else ""
            message = f"the system is not overdamped: {reason}. {found}damping='any' takes every system"
            raise NotOverdampedError(message, solution)

    status = Status(int(solution.status))
    require(status != Status.CRITICAL, "it is critically damped, or its slow and fast modes meet")
    require(solution.success, "no gap was found between n slow modes and n fast ones with independent shapes")
    with be.scope():
        symmetric = all(bool(is_hermitian(be, N)) for N in (M, D, K))
        if symmetric:
            halves = _symmetric_modes(be, M, D, solution.X), _symmetric_modes(be, K, D, solution.Y)
        else:
            halves = be.eig(solution.X), be.eig(solution.Y)
        (slow, slow_vectors), (slowness, fast_vectors) = halves
        values, vectors = xp.concat([1 / slowness, slow]), xp.concat([fast_vectors, slow_vectors], axis=1)
        require(xp.all(xp.isfinite(slow) & xp.isfinite(slowness)), "xᵀDx > 2 √(xᵀMx · xᵀKx) fails for some x")
        require(xp.all(xp.isfinite(values)), "M is singular")

        if is_complex(be, values) and not bool(xp.any(xp.imag(values) != 0)):
            values, vectors = xp.real(values), xp.real(vectors)
        decays = all(bool(xp.all(_is_nonpositive(be, half))) for half in (slow, slowness))
        reason = "a mode grows, as M, D or K is not positive" if symmetric else "a mode swings or grows"
        require(decays or (not symmetric and _meets_hypotheses(be, M, D, K, slow, slowness)), reason)

        order = xp.argsort(xp.real(values))
        vectors = vectors / xp.linalg.vector_norm(vectors, axis=0)
        return solution, Modes(xp.take(values, order), xp.take(vectors, order, axis=1))


def _symmetric_modes(be: Backend, M: Array, D: Array, X: Array) -> tuple[Array, Array]:
    """The eigenpairs of a solvent X, or NaN. S = D + M X + Xᵀ M is definite, and S X is symmetric."""
    xp, mul = be.xp, be.matmul
    MX = mul(M, X)
    S = D + MX + MX.mT
    inverse = be.inverse_cholesky(S)
    if not bool(xp.all(xp.isfinite(inverse))):
        return xp.full_like(S[0, :], math.nan), S
    T = be.lower_matmul(inverse, be.lower_matmul(inverse, mul(S, X)).mT)
    values, vectors = be.eigh((T + T.mT) / 2)
    return values, mul(inverse.mT, vectors)


def _is_nonpositive(be: Backend, values: Array) -> Array:
    """Real and at most zero, up to rounding, which can split a double eigenvalue by √eps."""
    xp, eps = be.xp, epsilon(be, values)
    size, real = xp.max(xp.abs(values)), xp.real(values)
    return (real <= 100 * eps * size) & (xp.abs(values - real) <= math.sqrt(eps) * size)


def _meets_hypotheses(be: Backend, M: Array, D: Array, K: Array, slow: Array, slowness: Array) -> bool:
    """Whether the paper's hypotheses hold as given, or with time in a unit that lies in the gap."""
    inner, outer = float(be.xp.max(be.xp.abs(slow))), 1 / float(be.xp.max(be.xp.abs(slowness)))
    return any(certify(rate**2 * M, rate * D, K).ok for rate in (1, (inner + outer) / 2, (inner + 99 * outer) / 100))
