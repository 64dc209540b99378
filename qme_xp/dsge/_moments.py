"""The covariance and the impulse responses of y = P y₋ + Q e."""

import math
import warnings
from typing import Any

import numpy as np

from qme_backends import Array, Backend

from .._batch import (
    as_numbers,
    backend_for,
    broadcast,
    common_dtype,
    convert,
    for_each_member,
    harmless_unless,
    members,
    nan_unless,
    require_finite,
)
from .._linalg import (
    adjoint,
    are_finite,
    diagonal,
    each,
    epsilon,
    eye,
    is_complex,
    is_differentiated,
    is_single,
    norm_inf,
    power_of_two,
    real_part,
    smallest_normal,
    to_complex,
    without,
)
from .._stein import solve_stein_equation
from ._unit_roots import beside_unit_roots, unit_root_margin

_ROUGH = 1e-3  # a correlation that is off by less may have been typed in, or moved for a finite difference


def impulse(be: Backend, P: Array, Q: Array, success: Array, periods: int) -> Array:
    """For a Q with columns. Each period comes from the one before, since squaring P would lose digits."""
    P, Q, success = _harmless(be, P, Q, success, tuple(Q.shape[:-2]))
    responses = [Q]
    for _ in range(1, periods):
        responses.append(be.matmul(P, responses[-1]))
    return nan_unless(be, success, be.xp.stack(responses, axis=-3))


def covariance(be: Backend, P: Array, Q: Array, success: Array, shocks: Any) -> Array:
    """For a Q with columns."""
    xp = be.xp
    S = _covariance_of_shocks(be, Q, shocks)
    batch = broadcast(tuple(Q.shape[:-2]), tuple(S.shape[:-2]))
    P, Q, success = _harmless(be, P, xp.astype(Q, S.dtype), success, batch)
    S = xp.broadcast_to(S, (*batch, *S.shape[-2:]))
    size = each(power_of_two(be, norm_inf(be, Q)))  # keeps the squares in range
    R = be.matmul(be.matmul(Q / size, S), adjoint(be, Q / size))
    solution, verdict = solve_stein_equation(be, P, R, adjoint(be, P))

    # The sum may converge only because a unit root was rounded down.
    is_stationary = solution.success & (verdict.log_ratio < -2 * unit_root_margin(epsilon(be, P)))
    # Doubling gives up on powers that could revive what has underflowed in R, but Schur forms do not.
    has_underflowed = xp.any((xp.abs(diagonal(be, R)) < smallest_normal(be, R)) & xp.any(Q != 0, axis=-1), axis=-1)
    is_known = success & is_stationary & ~(has_underflowed & ~xp.isnan(verdict.radii[..., 0]))
    X = harmless_unless(be, solution.success, solution.X, 0.0)
    X = _with_no_negative_variance(be, (X + adjoint(be, X)) / 2) * size * size
    result = nan_unless(be, is_known & are_finite(be, X), X)
    if is_differentiated(be, result) or not be.can_read(result):
        return result

    wanted = success & ~is_known & (norm_inf(be, R) < math.inf)
    if not xp.any(wanted):
        return result
    result = for_each_member(be, wanted, beside_unit_roots, (P, Q, S), result)
    is_unknown = be.to_host(wanted & xp.any(xp.isnan(xp.linalg.diagonal(result)), axis=-1))
    if is_unknown.any():
        message = "are NaN: this precision cannot tell the unit roots from the others, or the moments are too sensitive"
        warnings.warn(f"variances{members(is_unknown, 'draws')} {message}", RuntimeWarning, stacklevel=5)
    return result


def _with_no_negative_variance(be: Backend, X: Array) -> Array:
    """Rounding may leave one where the variance is zero. It keeps its derivative."""
    is_negative = (eye(be, X.shape[-1], X.dtype) != 0) & (real_part(be, X) < 0)
    return without(be, X, is_negative)


def _harmless(be: Backend, P: Array, Q: Array, success: Array, batch: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """With one batch shape and the dtype of Q, and finite numbers for a draw that is not determinate."""
    xp = be.xp
    success = xp.broadcast_to(success, batch)
    P = xp.broadcast_to(xp.astype(P, Q.dtype), (*batch, *P.shape[-2:]))
    Q = xp.broadcast_to(Q, (*batch, *Q.shape[-2:]))
    return harmless_unless(be, success, P, 0.0), harmless_unless(be, success, Q, 1.0), success


def _covariance_of_shocks(be: Backend, Q: Array, shocks: Any) -> Array:
    """As matrices in the precision of Q. They are complex if either is."""
    k = Q.shape[-1]
    given = {"shocks": as_numbers("shocks", 1.0 if shocks is None else shocks)}
    backend_for({"the model": Q}, given)
    if common_dtype(be, given).startswith("complex"):
        Q = to_complex(be, Q)
    names = ("complex64", "complex128") if is_complex(be, Q) else ("float32", "float64")
    S = convert(be, given["shocks"], names[0] if is_single(be, Q) else names[1])
    if tuple(S.shape[-2:]) not in ((), (k,), (k, k)):
        wanted = f"the {k} × {k} covariance of the model's shocks, or its diagonal"
        raise ValueError(f"shocks must be {wanted}; got shape {tuple(S.shape)}")
    if S.ndim < 2:
        S = S * eye(be, k, S.dtype)
    if shocks is not None and be.can_read(S):
        if S.ndim == 2:  # in a stack, that draw is NaN
            require_finite(be, "shocks", S)
        _require_semidefinite(np.nan_to_num(be.to_host(be.detach(S)), posinf=0, neginf=0))
    return S


def _require_semidefinite(S: np.ndarray) -> None:
    deviations = np.sqrt(np.abs(S.diagonal(axis1=-2, axis2=-1)))
    deviations[deviations == 0] = 1
    correlations = S / deviations[..., None, :] / deviations[..., None]
    if np.abs(correlations - correlations.conj().mT).max() > _ROUGH:
        raise ValueError("shocks is not symmetric; for a Cholesky factor L of the covariance, pass L @ L.T")
    if np.linalg.eigvalsh(correlations).min() < -_ROUGH:
        raise ValueError("shocks is not positive semidefinite, so it is no covariance")
